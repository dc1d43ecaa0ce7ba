"""Formats that are not read, so that a refusal can name one and say how to convert it."""

import re

_MAGICK = "convert it with ImageMagick: magick INPUT out.tif"
_BIOFORMATS = "convert it with Bio-Formats: bfconvert INPUT out.ome.tif"
_NIBABEL = "convert it with nibabel: nib-convert INPUT out.nii"
_ITK = "save it as NIfTI from 3D Slicer, ITK-SNAP or SimpleITK"
_RAW = "develop it first, as with LibRaw: dcraw_emu -4 -T INPUT"

# What each file is, how it begins, and the remedy. The first that matches counts.
_FORMATS = (
    ("a DICOM file", rb".{128}DICM", "convert its folder to NIfTI: dcm2niix FOLDER"),
    (
        "a camera's raw file",
        rb"II\*\0.{4}CR|II.{4}HEAPCCDR|.{4}ftypcrx |FUJIFILMCCD|IIR[OS]|MMOR|IIU\0",
        _RAW,
    ),
    ("a GIF file", rb"GIF8[79]a", _MAGICK),
    ("a HEIF or AVIF file", rb".{4}ftyp(hei[cx]|mif1|msf1|avi[fs])", _MAGICK),
    ("a JPEG 2000 file", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", _MAGICK),
    ("a JPEG XL file", rb"\0\0\0\x0cJXL |\xff\x0a", _MAGICK),
    ("an OpenEXR file", rb"\x76\x2f\x31\x01", _MAGICK),
    ("a Photoshop file", rb"8BPS", _MAGICK),
    ("a PDF file", rb"%PDF", "extract its pictures: pdfimages -png INPUT page"),
    ("a video", rb".{4}ftyp|RIFF.{4}AVI |\x1a\x45\xdf\xa3", "extract its frames: ffmpeg -i INPUT %05d.png"),
    ("a Zeiss CZI file", rb"ZISRAWFILE", _BIOFORMATS),
    ("a Nikon ND2 file", rb"\xda\xce\xbe\x0a", _BIOFORMATS),
    ("a Leica LIF file", rb"\x70\0\0\0.{4}\x2a", _BIOFORMATS),
    ("an MRC file", rb".{208}MAP ", _BIOFORMATS),
    ("an HDF5 file", rb"\x89HDF", "save one of its arrays as NPY, with h5py and numpy.save"),
    ("a NetCDF file", rb"CDF[\x01\x02\x05]", "convert it with GDAL: gdal_translate INPUT out.tif"),
    ("an ENVI header", rb"ENVI\s", "convert its data file with GDAL: gdal_translate DATA out.tif"),
    ("an NRRD file", rb"NRRD0", _ITK),
    ("a MetaImage file", rb"ObjectType *= *Image", _ITK),
    ("the header of an Analyze or NIfTI pair", rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}(?!n\+1)....", _NIBABEL),
    ("a ZIP or NPZ archive", rb"PK\x03\x04", "unpack it first"),
)


def refusal(start: bytes) -> str | None:
    """Why a file that begins with these bytes is not read, if its format is known."""
    for name, signature, remedy in _FORMATS:
        if re.match(signature, start, re.DOTALL):
            return f"is {name}, which plejax does not read; {remedy}"
    return None
