"""`deblur` with a microscope's optics, from the options and from the file."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import plejax
from plejax import microscope_psf

STACK = np.random.default_rng(0).integers(100, 4000, (2, 5, 6, 7), np.uint16)
VOXEL = (0.3, 0.1, 0.1)
GREEN, RED = 'EmissionWavelength="520"', 'EmissionWavelength="0.61" EmissionWavelengthUnit="&#181;m"'
CONFOCAL = f'{GREEN} AcquisitionMode="LaserScanningConfocalMicroscopy" ExcitationWavelength="488"'


def write_ome(*channels, depth=5, axis="Z", settings="", magnification=60):
    """Write in.tif, with the second of two objectives and these attributes for each channel."""
    sizes = {"Z": 1, "T": 1, axis: depth}
    elements = "".join(f'<Channel ID="Channel:0:{n}" {text}/>' for n, text in enumerate(channels))
    xml = f"""<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Instrument ID="Instrument:0">
        <Objective ID="Objective:0" LensNA="0.3" Immersion="Air"/>
        <Objective ID="Objective:1" LensNA="1.25" Immersion="Water" NominalMagnification="{magnification}"/>
        </Instrument><Image ID="Image:0"><ObjectiveSettings ID="Objective:1" {settings}/>
        <Pixels ID="Pixels:0" DimensionOrder="XYZTC" Type="uint16" SizeX="7" SizeY="6" SizeZ="{sizes["Z"]}"
        SizeT="{sizes["T"]}" SizeC="{len(channels)}" PhysicalSizeX="0.1" PhysicalSizeY="0.1"
        PhysicalSizeZ="300" PhysicalSizeZUnit="nm">{elements}<TiffData/></Pixels></Image></OME>"""
    pages = STACK[: len(channels), :depth].reshape(-1, 6, 7)
    tifffile.imwrite("in.tif", pages, description=xml, metadata=None, photometric="minisblack")


def assert_kernel(call, spacing=VOXEL, **changes):
    optics = {"na": 1.25, "wavelength_nm": 520, "immersion_index": 1.333} | changes
    assert_allclose(call.arguments["psf"], microscope_psf(spacing, **optics), rtol=1e-6)


def test_a_described_file_needs_one_flag_and_equal_channels_stay_together(run, calls):
    write_ome(GREEN, GREEN)
    assert run("deblur in.tif --microscope --sigma 1 -o out.tif").splitlines() == [
        "in.tif: widefield, NA 1.25, immersion index 1.333, emission 520 nm, voxels of 0.3 x 0.1 x 0.1 um",
        "Wrote out.tif",
    ]
    assert [call.image.shape for call in calls] == [(5, 6, 7, 2)]
    assert_kernel(calls[0])


@pytest.mark.parametrize(
    ("channel", "flags", "changes"),
    [
        (GREEN, "--na 1.4 --wavelength 600 --immersion oil", (1.4, 600, 1.515, None, None)),
        (GREEN, "--pinhole 0 --immersion 1.4", (1.25, 520, 1.4, 0, None)),
        (GREEN, "--mode confocal --excitation 470", (1.25, 520, 1.333, 1, 470)),
        (CONFOCAL, "--mode widefield", (1.25, 520, 1.333, None, None)),
        (f'{CONFOCAL} PinholeSize="90"', "--pinhole 0.5", (1.25, 520, 1.333, 0.5, 488)),
        (f'{GREEN} AcquisitionMode="TIRF"', "--mode widefield", (1.25, 520, 1.333, None, None)),
    ],
)
def test_flags_overrule_the_file(run, calls, channel, flags, changes):
    write_ome(channel)
    assert "Warning" not in run(f"deblur in.tif {flags} --sigma 1 -o out.tif")
    names = "na", "wavelength_nm", "immersion_index", "pinhole_au", "excitation_nm"
    assert_kernel(calls[0], **dict(zip(names, changes, strict=True)))


@pytest.mark.parametrize(
    ("magnification", "pinhole", "warning"),
    [(60, 45 / 60 / (1.22 * 0.52 / 1.25), "magnification alone"), (0, 1, "cannot be converted")],
)
def test_a_pinhole_in_micrometres_is_projected_into_the_sample(run, calls, magnification, pinhole, warning):
    write_ome(f'{CONFOCAL} PinholeSize="45"', settings='RefractiveIndex="1.34"', magnification=magnification)
    said = run("deblur in.tif --microscope --sigma 1 -o out.tif")
    assert warning in said
    assert f"excitation 488 nm, pinhole {pinhole:.3g} AU" in said
    assert_kernel(calls[0], immersion_index=1.34, pinhole_au=pinhole, excitation_nm=488)


@pytest.mark.parametrize(
    ("depth", "axis", "spacing"), [(5, "Z", VOXEL), (1, "Z", VOXEL[1:]), (5, "T", VOXEL[1:])]
)
def test_each_channel_gets_its_kernel_and_its_noise(run, calls, depth, axis, spacing):
    write_ome(GREEN, RED, depth=depth, axis=axis)
    assert "emission 520/610 nm" in run("deblur in.tif --microscope --sigma 1,2 -o out.tif")
    for call, wavelength, sigma in zip(calls, (520, 610), (1, 2), strict=True):
        assert_kernel(call, spacing, wavelength_nm=wavelength)
        assert call.arguments["sigma"] == sigma
    assert_array_equal(tifffile.imread("out.tif"), tifffile.imread("in.tif"))


def test_a_store_is_streamed_channel_by_channel(run, calls):
    plejax.io.write("in.zarr", plejax.io.Document.of(np.moveaxis(STACK, 0, -1), volume=True))
    run("deblur in.zarr --na 1.25 --wavelength 520,610 --spacing 0.3,0.1,0.1 --noise gain=2 -o out.zarr")
    assert_kernel(calls[1], wavelength_nm=610, immersion_index=None)
    assert_array_equal(plejax.io.read("out.zarr").image, np.moveaxis(STACK, 0, -1))


def test_the_size_comes_from_imagej_or_from_spacing(run, calls):
    metadata = {"axes": "ZYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite("in.tif", STACK[0], imagej=True, resolution=(0.01, 0.01), metadata=metadata)
    np.save("in.npy", STACK[0, 0])
    line = "deblur --na 1.25 --wavelength 520 --immersion water --sigma 1 --overwrite -o out.tif"
    for source, spacing in (
        ("in.tif", VOXEL),
        ("in.tif --spacing 0.4,0.2,0.2", (0.4, 0.2, 0.2)),
        ("in.tif --spacing 0.2,0.2", (0.2, 0.2)),
        ("in.npy --spacing 0.2,0.1", (0.2, 0.1)),
    ):
        run(f"{line} {source}")
        assert_kernel(calls[-1], spacing)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("in.npy --microscope", 1, "give --na and --wavelength"),
        ("in.npy --na 1.4 --wavelength 520", 1, "give --spacing Y,X in micrometres"),
        ("in.npy --na 1.4 --wavelength 520 --spacing 65,65", 1, "must be in micrometres"),
        ("in.tif --microscope", 1, "SPIM, which has no model"),
        ("in.tif --mode widefield", 1, "wavelength of channel 2; give --wavelength"),
        ("in.tif --mode widefield --na 1.4", 1, "give --immersion"),
        ("in.tif --wavelength 500,600,700", 1, "has 2 channel(s)"),
        ("in.tif --mode widefield --wavelength 500,600 --sigma 1,2,3", 1, "noise is given for 3"),
        ("in.tif --na 1.4 --gaussian 1", 2, "give either"),
        ("in.tif --mode widefield --pinhole 1", 2, "are for --mode confocal"),
        ("in.tif --wavelength 500,600 --pinhole 1,1,1", 2, "one for each channel"),
        ("in.tif --immersion honey", 2, "neither a refractive index"),
        ("in.npy --gaussian 1 --spacing 1,1", 2, "three numbers"),
    ],
)
def test_refusals_name_the_remedy(run, calls, line, code, message):
    np.save("in.npy", STACK[0, 0])
    write_ome(f'{GREEN} AcquisitionMode="SPIM"', 'EmissionWavelength="0"')
    assert message in run(f"deblur {line} -o out.tif", code)
    assert not calls
