<?xml version="1.0" encoding="UTF-8"?>
<!-- tmussels corrects the readouts, and the gadget in own_gridding.py makes the images. -->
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
    <external>
      <execute name="tmussels" target="recon" type="python"/>
      <configuration><property name="output" value="readouts"/></configuration>
    </external>
    <external>
      <execute name="own_gridding" target="recon" type="python"/>
      <configuration/>
    </external>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
