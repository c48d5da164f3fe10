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
        <!-- One factor for the whole scan, which puts the first image into 12 bits. Add other settings here. -->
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
