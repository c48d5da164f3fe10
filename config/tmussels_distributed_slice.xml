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
        <!-- Gadgetron passes only this name on to the workers, so settings go in it:
             name="tmussels.worker.set method=align uncorrected=true" -->
        <external><execute name="tmussels.worker.set" type="python"/></external>
      </stream>
    </distributed>
    <!-- Puts the workers' images in order, and on one scale. It takes no other setting. -->
    <external>
      <execute name="tmussels.deploy.merge" target="merge" type="python"/>
      <configuration>
        <property name="scale" value="fit"/>
      </configuration>
    </external>
    <!-- No AutoScaleGadget: it would make the brightness jump from frame to frame. -->
    <gadget>
      <dll>gadgetron_mricore</dll><classname>FloatToUShortGadget</classname>
      <property name="max_intensity" value="32767"/>
    </gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
