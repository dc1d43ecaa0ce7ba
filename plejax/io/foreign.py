"""Recognising unsupported formats, so that the error can name the format and say how to convert it."""

import re

# The advice for general picture formats.
_USE_IMAGEMAGICK = "convert it with ImageMagick: magick INPUT out.tif"
# The advice for microscopy formats.
_USE_BIOFORMATS = "convert it with Bio-Formats: bfconvert INPUT out.ome.tif"
# The advice for Analyze and NIfTI images that are split into a header file and a data file.
_USE_NIBABEL = "convert it with nibabel: nib-convert INPUT out.nii"
# The advice for ITK's volume formats.
_USE_ITK = "save it as NIfTI from 3D Slicer, ITK-SNAP or SimpleITK"

# Each format's name in the error, a regular expression for its first bytes, and how to convert it. The first
# match is used, so specific signatures come before general ones.
_UNSUPPORTED_FORMATS = (
    ("a DICOM file", rb".{128}DICM", "convert its folder to NIfTI: dcm2niix FOLDER"),
    ("a GIF file", rb"GIF8[79]a", _USE_IMAGEMAGICK),
    ("a HEIF or AVIF file", rb".{4}ftyp(hei[cx]|mif1|msf1|avi[fs])", _USE_IMAGEMAGICK),
    ("a JPEG 2000 file", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", _USE_IMAGEMAGICK),
    ("a JPEG XL file", rb"\0\0\0\x0cJXL |\xff\x0a", _USE_IMAGEMAGICK),
    ("an OpenEXR file", rb"\x76\x2f\x31\x01", _USE_IMAGEMAGICK),
    ("a Photoshop file", rb"8BPS", _USE_IMAGEMAGICK),
    ("a PDF file", rb"%PDF", "extract its pictures: pdfimages -png INPUT page"),
    ("a video", rb".{4}ftyp|RIFF.{4}AVI |\x1a\x45\xdf\xa3", "extract its frames: ffmpeg -i INPUT %05d.png"),
    ("a Zeiss CZI file", rb"ZISRAWFILE", _USE_BIOFORMATS),
    ("a Nikon ND2 file", rb"\xda\xce\xbe\x0a", _USE_BIOFORMATS),
    ("a Leica LIF file", rb"\x70\0\0\0.{4}\x2a", _USE_BIOFORMATS),
    ("an MRC file", rb".{208}MAP ", _USE_BIOFORMATS),
    ("an HDF5 file", rb"\x89HDF", "save one of its arrays as NPY, with h5py and numpy.save"),
    ("a NetCDF file", rb"CDF[\x01\x02\x05]", "convert it with GDAL: gdal_translate INPUT out.tif"),
    ("an ENVI header", rb"ENVI\s", "convert its data file with GDAL: gdal_translate DATA out.tif"),
    ("an NRRD file", rb"NRRD0", _USE_ITK),
    ("a MetaImage file", rb"ObjectType *= *Image", _USE_ITK),
    (
        "the header of an Analyze or NIfTI pair",
        rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}(?!n\+1)....",
        _USE_NIBABEL,
    ),
    ("a ZIP or NPZ archive", rb"PK\x03\x04", "unpack it first"),
)


def refusal(start: bytes) -> str | None:
    """The error message for a file that begins with these bytes; None if its format is not recognised."""
    for name, signature, remedy in _UNSUPPORTED_FORMATS:
        if re.match(signature, start, re.DOTALL):
            return f"is {name}, which plejax does not read; {remedy}"
    return None
