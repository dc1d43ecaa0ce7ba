"""The plug-in's one widget."""

import threading
from typing import Any

import napari
from magicgui import widgets
from napari.layers import Image, Labels, Layer
from napari.qt.threading import create_worker
from napari.utils import notifications
from qtpy.QtCore import QTimer

import plejax
from plejax.napari import request

# For each task, the controls that are shown only while it is selected.
_TASK_CONTROLS = {
    "restore": ("defects",),
    "inpaint": ("texture",),
    "zoom": ("factor", "depth_factor", "align"),
    "deblur": ("psf",),
    "denoise": (),
    "demosaic": ("pattern",),
}
# How often the progress bar is redrawn. A timer does this, since the worker thread must not touch widgets.
_REFRESH_MILLISECONDS = 100


class _Cancelled(Exception):
    """Raised from the progress callback to stop the worker after the user has cancelled."""


def _layer_chooser(kind: type, label: str, tooltip: str, optional: bool = True) -> Any:
    """A drop-down list of the viewer's layers of this kind. If `optional`, it may be left empty."""
    return widgets.create_widget(
        annotation=kind, label=label, options={"nullable": optional, "tooltip": tooltip}
    )


class Restore(widgets.Container):
    """Runs a task on a layer in the background, and adds the result to the viewer."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer, self._cancelled, self._share_done, self._timer = (
            viewer,
            threading.Event(),
            0.0,
            QTimer(),
        )
        self._worker: Any = None
        # The image layer that was chosen last, and that of the run that was started last.
        self._chosen_image: Image | None = None
        self._running_image: Image | None = None
        controls: dict[str, Any] = {
            "task": widgets.ComboBox(choices=list(_TASK_CONTROLS), label="task"),
            "image": _layer_chooser(Image, "image", "The layer to restore.", optional=False),
            "mask": _layer_chooser(
                Labels, "mask", "Painted pixels are missing, as are NaN and infinite ones."
            ),
            "defects": _layer_chooser(
                Labels, "defects", "Exactly these are replaced. Without a layer they are sought, and get one."
            ),
            "psf": _layer_chooser(
                Image,
                "kernel",
                "The blur, in the image's pixels. Without one, it is estimated.",
            ),
            "factor": widgets.SpinBox(value=2, min=1, max=16, label="factor"),
            "depth_factor": widgets.SpinBox(
                value=1, min=1, max=16, label="factor in z", tooltip="For a volume."
            ),
            "align": widgets.ComboBox(
                choices=["corner", "center"], label="align", tooltip="center suits a resized picture."
            ),
            "pattern": widgets.ComboBox(choices=["RGGB", "BGGR", "GRBG", "GBRG"], label="pattern"),
            "texture": widgets.CheckBox(
                value=False,
                text="make up texture in wide holes",
                tooltip="It removes an object from a picture.",
            ),
            "sigma": widgets.LineEdit(
                label="sigma", tooltip="Of white noise. Empty leaves it to the task; auto estimates it."
            ),
            "preset": widgets.ComboBox(choices=plejax.PRESETS, value="balanced", label="preset"),
            "volume": widgets.CheckBox(value=True, text="last three axes are a volume"),
            "uncertainty": widgets.CheckBox(value=True, text="add error bars"),
            "start": widgets.PushButton(text="Restore"),
            "cancel": widgets.PushButton(text="Cancel", enabled=False),
            "progress": widgets.ProgressBar(value=0, max=100, label="progress"),
        }
        for name, control in controls.items():
            label, control.name = control.label, name
            control.label = label
            self.append(control)
        self["task"].changed.connect(self._show_controls)
        self["image"].changed.connect(self._forget_defects)
        self["start"].clicked.connect(self._start)
        self["cancel"].clicked.connect(self._cancel)
        self._timer.timeout.connect(self._show_progress)
        self.native.destroyed.connect(self._cancelled.set)
        self._show_controls()

    def _show_controls(self) -> None:
        for task, names in _TASK_CONTROLS.items():
            for name in names:
                self[name].visible = task == self["task"].value

    def _forget_defects(self) -> None:
        """Empty the choice of defects when another image is chosen, since they were the last one's."""
        if self["image"].value is not self._chosen_image:
            self._chosen_image, self["defects"].value = self["image"].value, None

    def _keywords(self) -> dict[str, Any]:
        """The task's keywords from the controls. Raises ValueError if sigma is not valid."""
        task, sigma, keywords = (
            self["task"].value,
            self["sigma"].value.strip(),
            {"preset": self["preset"].value},
        )
        if task == "zoom":
            factor = self["depth_factor"].value, self["factor"].value, self["factor"].value
            keywords |= {"factor": factor, "align": self["align"].value}
        if task == "inpaint" and self["texture"].value:
            keywords["texture"] = True
        if task == "demosaic":
            keywords["pattern"] = self["pattern"].value
        try:
            return keywords | ({"noise": sigma or None} if sigma in ("", "auto") else {"sigma": float(sigma)})
        except ValueError:
            raise ValueError(f"sigma must be a number, auto or empty, not {sigma!r}") from None

    def _start(self) -> None:
        """Read the controls, and start the restoration in a worker thread."""
        chosen = {
            name: self[name].value
            for name in ("task", "image", "mask", "defects", "psf", "volume", "uncertainty")
        }
        try:
            layer_request = request.read(**chosen, **self._keywords())
        except ValueError as error:
            return self._show_error(error)
        self._cancelled.clear()
        self._chosen_image = self._running_image = chosen["image"]
        self._worker = create_worker(
            request.run, layer_request, self._advance, _ignore_errors=True, _start_thread=False
        )
        self._worker.returned.connect(self._add_layers)
        self._worker.errored.connect(self._show_error)
        self._worker.finished.connect(lambda: self._set_running(False))
        self._set_running(True)
        self._worker.start()

    def _advance(self, share: float) -> None:
        """Record the progress, or raise if the user has cancelled. Only this runs in the worker thread."""
        if self._cancelled.is_set():
            raise _Cancelled
        self._share_done = share

    def _show_progress(self) -> None:
        self["progress"].value = round(100 * self._share_done)

    def _cancel(self) -> None:
        self._cancelled.set()
        self["cancel"].enabled = False

    def _set_running(self, running: bool) -> None:
        self["start"].enabled, self["cancel"].enabled, self._share_done = not running, running, 0.0
        self._timer.start(_REFRESH_MILLISECONDS) if running else self._timer.stop()
        self._show_progress()

    def _add_layers(self, outcome: request.Outcome) -> None:
        """Show a run's layers. Its defects are chosen for the next run, and are on top, ready for editing."""
        if self._cancelled.is_set():
            return
        layers = self._viewer.layers
        for data in outcome.layers:
            layer = self._viewer.add_layer(Layer.create(*data))
            if isinstance(layer, Labels) and self["image"].value is self._running_image:
                self["defects"].reset_choices()
                self["defects"].value = layer
        if outcome.found is None:
            return
        if (defects := self["defects"].value) is not None:
            layers.move(layers.index(defects), len(layers))
            layers.selection.active = defects
        notifications.show_info(f"plejax: found {outcome.found}")

    def _show_error(self, error: Exception) -> None:
        if not isinstance(error, _Cancelled):
            notifications.show_error(f"plejax: {str(error) or type(error).__name__}")
