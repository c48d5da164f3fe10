<?xml version="1.0" encoding="UTF-8"?>
<!-- The gadget alone: it does the noise adjustment itself, and gives the float images of `tmussels recon`. -->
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
      <configuration>
        <!-- Settings go here, as in <property name="uncorrected" value="true"/> -->
      </configuration>
    </external>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
