"""What people look at and take away: JSON and HTML reports, pictures, NIfTI and DICOM."""
