<?xml version="1.0" encoding="UTF-8"?>
<!-- Any scan, to DICOM files that Gadgetron's DICOM gadget makes and its client stores. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_dicom</dll><classname>DicomImageWriter</classname></writer>
  </writers>
  <stream>
    <gadget><dll>gadgetron_mricore</dll><classname>NoiseAdjustGadget</classname></gadget>
    <external>
      <execute name="tmussels" target="recon" type="python"/>
      <configuration>
        <!-- One factor for the whole scan, which puts the first image into 12 bits. Add other settings here. -->
        <property name="scale" value="fit"/>
        <!-- The DICOM gadget takes no negative or complex pixel, and no matrix but the header's. -->
        <property name="downstream" value="dicom"/>
      </configuration>
    </external>
    <!-- No FloatToUShortGadget: the DICOM gadget divides by the number of pixels in the pixels' own type,
         and in 16 bits 256 x 256 is zero. It turns floats into integers itself. -->
    <gadget><dll>gadgetron_dicom</dll><classname>DicomFinishGadget</classname></gadget>
  </stream>
</configuration>
