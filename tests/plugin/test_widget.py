"""The plug-in in a real viewer, on a screen of its own."""

import shutil
import subprocess
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import plejax

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("Xvfb"), reason="needs Xvfb")]


@pytest.fixture(scope="module")
def window(tmp_path_factory):
    line = ["Xvfb", "-displayfd", "1", "-screen", "0", "1280x800x24", "-nolisten", "tcp", "-terminate"]
    screen = subprocess.Popen(line, stdout=subprocess.PIPE, text=True)  # It ends with this process.
    home = str(tmp_path_factory.mktemp("napari"))
    settings = {"DISPLAY": f":{screen.stdout.readline().strip()}", "QT_QPA_PLATFORM": "xcb"}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (settings | {"XDG_CONFIG_HOME": home, "XDG_CACHE_HOME": home}).items():
            patch.setenv(name, value)
        import napari

        viewer = napari.Viewer()
        yield viewer, viewer.window.add_plugin_dock_widget("plejax", "Restore")[1]
        viewer.close()


@pytest.fixture
def viewer(window):
    window[0].layers.clear()
    return window[0]


@pytest.fixture
def widget(window):
    return window[1]


@pytest.fixture
def messages():
    from napari.utils.notifications import notification_manager

    with notification_manager:
        notification_manager.records.clear()
        yield lambda: [record.message for record in notification_manager.records]


def wait(condition):
    from qtpy.QtWidgets import QApplication

    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.01)


def click(widget, finish=True, **values):
    for name, value in (
        {"preset": "fast", "sigma": "", "mask": None, "psf": None, "volume": True} | values
    ).items():
        widget[name].value = value
    widget["start"].native.click()
    wait(lambda: widget["start"].enabled or not finish)


def test_paint_on_another_grid_is_filled_in(viewer, widget, gray):
    image = viewer.add_image(gray, scale=(0.5, 0.5), translate=(10, 20))
    paint = np.zeros((120, 120), np.uint8)
    paint[19:23, 39:51] = 3
    click(
        widget,
        task="inpaint",
        image=image,
        mask=viewer.add_labels(paint, scale=(0.25, 0.25), translate=(10.05, 20.05)),
    )
    missing = np.zeros(gray.shape, bool)
    missing[10:12, 20:26] = True
    expected = plejax.inpaint(gray, missing, preset="fast", full_output=True, uncertainty=True)
    for layer, data in zip(viewer.layers[-2:], (expected.image, expected.uncertainty), strict=True):
        assert_array_equal(layer.data, data)
        assert_allclose(layer.extent.world, image.extent.world)


def test_texture_is_made_up_on_request(viewer, widget, gray):
    hole = np.pad(np.ones((12, 12), np.uint8), 16)
    image, mask = viewer.add_image(gray), viewer.add_labels(hole)
    click(widget, task="inpaint", image=image, mask=mask, texture=True)
    widget["texture"].value = False
    assert_array_equal(viewer.layers[-2].data, plejax.inpaint(gray, hole, preset="fast", texture=True))
    assert (viewer.layers[-2].data != plejax.inpaint(gray, hole, preset="fast")).any()


@pytest.mark.parametrize(("align", "first"), [("corner", 0), ("center", 0.5)])
def test_a_zoom_of_frames_lies_over_its_input(viewer, widget, gray, align, first):
    frames = np.stack([gray[:22, :22], gray[22:, 22:]])
    image = viewer.add_image(frames, scale=(3, 0.4, 0.2), translate=(1, 5, 7), rotate=30)
    click(widget, task="zoom", image=image, align=align, volume=False)
    result = viewer.layers[-2]
    assert_array_equal(result.data[1], plejax.zoom(frames[1], align=align, preset="fast"))
    assert_allclose(result.data_to_world((1, 6 + first, 8 + first)), image.data_to_world((1, 3, 4)))


@pytest.fixture
def slow_task(monkeypatch):
    """A task that stays half done until it is released."""
    release, calls = threading.Event(), []

    def task(image, progress, **keywords):
        calls.append(keywords | {"thread": threading.current_thread()})
        progress(1, 2)
        assert release.wait(60)
        progress(2, 2)
        return plejax.Restoration(image, None, np.zeros(0), 0.0, np.ones(image.shape))

    monkeypatch.setattr(plejax, "deblur", task)
    return release, calls


@pytest.mark.parametrize("cancel", [False, True])
def test_a_volume_is_restored_in_the_background(viewer, widget, slow_task, messages, rng, cancel):
    (release, calls), kernel = slow_task, plejax.gaussian_kernel((1, 1, 1))
    image = viewer.add_image(rng.random((6, 20, 20)), scale=(2, 1, 1))
    click(widget, False, task="deblur", image=image, psf=viewer.add_image(kernel), sigma="0.1")
    wait(lambda: widget["progress"].value == 50)
    if cancel:
        widget["cancel"].native.click()
    release.set()
    wait(lambda: widget["start"].enabled)
    (call,) = calls
    assert call["thread"] is not threading.main_thread()
    assert (call["spacing"], call["channel_axis"], call["sigma"]) == ((2, 1, 1), None, 0.1)
    assert_array_equal(call["psf"], kernel)
    assert (len(viewer.layers), messages()) == (2 if cancel else 4, [])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"task": "denoise", "sigma": "much"}, "must be a number"),
        ({"task": "denoise", "sigma": "-1"}, "must not be negative"),
        ({"task": "inpaint"}, "nothing is missing"),
        ({"task": "demosaic"}, "already in colour"),
    ],
)
def test_an_error_is_a_notification(viewer, widget, messages, colour, values, cause):
    click(widget, image=viewer.add_image(colour.astype(np.uint8), rgb=True), **values)
    (message,) = messages()
    assert cause in message
    assert len(viewer.layers) == 1


def test_a_frame_with_nothing_missing_is_kept(viewer, widget, messages, gray):
    frames = np.stack([gray, np.where(np.eye(44), np.nan, gray)])
    click(widget, task="inpaint", image=viewer.add_image(frames), volume=False)
    assert messages() == []
    assert_array_equal(viewer.layers[-2].data, [gray, plejax.inpaint(frames[1], preset="fast")])


def test_layers_may_differ_in_their_units(viewer):
    from plejax.napari import request

    image = viewer.add_image(np.ones((4, 8, 8)), scale=(2, 500, 500), units=("um", "nm", "nm"))
    paint = np.zeros((4, 8, 8), np.uint8)
    paint[1, 2:4, 5] = 1
    labels = viewer.add_labels(paint, scale=(2000, 0.5, 0.5), units=("nm", "um", "um"))
    asked = request.read("inpaint", image, labels, None, True, False)
    assert_array_equal(asked.missing, paint)
    assert_allclose(asked.keywords["spacing"], (2000, 500, 500))


def test_the_defects_found_can_be_edited_and_used_again(viewer, widget, messages, gray):
    hot = np.zeros(gray.shape, bool)
    hot[4::9, 4::9] = True
    picture = np.where(hot, 600, gray)
    image = viewer.add_image(picture, scale=(2, 3), translate=(5, 7))
    click(widget, task="restore", image=image, sigma="0")
    first, _, labels = viewer.layers[1:]
    assert_array_equal(first.data, plejax.restore(picture, sigma=0, preset="fast"))
    assert_array_equal(labels.data, hot)
    assert_allclose(labels.extent.world, image.extent.world)
    assert messages() == ["plejax: found defects in 1.29 % of the values"]

    labels.data[4, 4], labels.data[20, 20] = 0, 1
    click(widget, sigma="0")
    assert (len(viewer.layers), viewer.layers[-1], widget["defects"].value) == (6, labels, labels)
    assert_array_equal(viewer.layers[-3].data != picture, labels.data)
    widget["image"].value = first
    assert widget["defects"].value is None


@pytest.mark.parametrize("kind", ["colour", "mosaic", "frames"])
def test_defects_come_back_from_their_labels_as_they_were_found(viewer, monkeypatch, colour, tmp_path, kind):
    from plejax.napari import request

    def task(image, damage, **keywords):
        given.append(damage.defects)
        return image

    given, picture = [], colour.copy()
    monkeypatch.setattr(plejax, "restore", task)
    monkeypatch.setattr("plejax.measure.diagnosis.find_defects", lambda values, *_, **__: values == 900)
    picture[4::9, 4::9, 1] = picture[8::9, 8::9] = 900
    if kind == "mosaic":
        from astropy.io import fits

        fits.writeto(path := tmp_path / "raw.fits", picture[..., 1], fits.Header({"BAYERPAT": "RGGB"}))
    data = {"colour": picture, "mosaic": picture[..., 1], "frames": np.moveaxis(picture, 2, 0)}[kind]
    image = viewer.add_image(data, rgb=kind == "colour")

    def run(defects):
        asked = request.read("restore", image, None, None, False, False, defects, sigma=0)
        return request.run(asked._replace(path=path if kind == "mosaic" else None), lambda share: None).layers

    labels = run(None)[-1][0]
    expected = np.where(picture[..., 0] == 900, 1, 3 * (picture[..., 1] == 900))
    assert_array_equal(labels, expected if kind == "colour" else data == 900)
    found, given[:] = given[:], []
    assert len(run(viewer.add_labels(labels))) == 1
    assert_array_equal(given, found)
    assert found[0].shape == {"colour": (44, 44, 3), "mosaic": (22, 22, 4), "frames": (44, 44)}[kind]


def test_a_jpeg_comes_out_as_from_the_command(viewer, widget, gray, tmp_path):
    Image.fromarray(gray.astype(np.uint8)).save(path := tmp_path / "in.jpg", quality=20)
    (layer,) = viewer.open(path, plugin="napari")
    click(widget, task="denoise", image=layer)
    expected = plejax.denoise(plejax.io.read(path), preset="fast").image
    assert_array_equal(viewer.layers[-2].data, expected)
    assert not np.array_equal(plejax.denoise(layer.data, preset="fast"), expected)
