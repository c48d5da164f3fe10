<?xml version="1.0" encoding="UTF-8"?>
<!-- Each slice goes to the next worker. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <gadget><dll>gadgetron_mricore</dll><classname>NoiseAdjustGadget</classname></gadget>
    <distributed>
      <readers>
        <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
        <reader><dll>gadgetron_core_readers</dll><classname>ImageReader</classname></reader>
      </readers>
      <writers>
        <writer><dll>gadgetron_core_writers</dll><classname>AcquisitionWriter</classname></writer>
        <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
      </writers>
      <distributor>
        <dll>gadgetron_core_distributed</dll><classname>AcquisitionDistributor</classname>
        <property name="parallel_dimension" value="slice"/>
      </distributor>
      <stream>
        <!-- Gadgetron passes no configuration on to workers: they read the header's "tmussels" parameter. -->
        <external><execute name="tmussels.worker" type="python"/></external>
      </stream>
    </distributed>
    <!-- Puts the workers' images in order, numbers them and brings them to one brightness. -->
    <external><execute name="tmussels.links.merge" target="merge" type="python"/></external>
    <!-- The images already fit 12 bits, on one scale. AutoScaleGadget would make their brightness jump. -->
    <gadget><dll>gadgetron_mricore</dll><classname>FloatToUShortGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
