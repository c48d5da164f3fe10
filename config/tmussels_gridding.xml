<?xml version="1.0" encoding="UTF-8"?>
<!-- The correction as a step, before Gadgetron's own CPU gridding: 2D radial, UTE and spiral scans, to floats. -->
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
      <execute name="tmussels" target="recon" type="python"/>
      <configuration>
        <property name="output" value="readouts"/>
        <!-- kx, ky, density weights and counters, as the gadgets below demand them. Add other settings here. -->
        <property name="downstream" value="gridding"/>
      </configuration>
    </external>
    <gadget>
      <dll>gadgetron_mricore</dll><classname>AcquisitionAccumulateTriggerGadget</classname>
      <property name="trigger_dimension" value="repetition"/>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll><classname>BucketToBufferGadget</classname>
      <!-- Without split_slices, the gridding merges slices in silence. -->
      <property name="split_slices" value="true"/>
      <property name="ignore_segment" value="true"/>
    </gadget>
    <gadget><dll>gadgetron_mri_noncartesian</dll><classname>CPUGriddingReconGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageArraySplitGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ComplexToFloatGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
