<?xml version="1.0" encoding="UTF-8"?>
<!-- Radial or EPI scans, through a running `tmussels serve` in its gadget mode. -->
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
    <external>
      <connect address="127.0.0.1" port="18000"/>
      <configuration>
        <!-- Settings go here, as in <property name="uncorrected" value="true"/> -->
      </configuration>
    </external>
    <!-- The images already fit 12 bits, on one scale. AutoScaleGadget would make their brightness jump. -->
    <gadget><dll>gadgetron_mricore</dll><classname>FloatToUShortGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
