"""The monitor panel, which shows what is really being played and how uniform its spots are."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import ipywidgets as w
import numpy as np
from bokeh.events import Pan, PanEnd, PanStart
from bokeh.layouts import column

from aodlab.base.errors import AodlabError, StreamError, collected_warnings
from aodlab.base.types import FULL_SCALE, Floats, Samples
from aodlab.base.units import time_text
from aodlab.bench import Bench
from aodlab.engine.offline_render import offline_renderer
from aodlab.engine.ticket import Ticket
from aodlab.hardware.cameras import Camera, SavedImages
from aodlab.hardware.driven_camera import DrivenCamera
from aodlab.patterns.pattern import Pattern, with_inherited_phases
from aodlab.patterns.sequence import Sequence
from aodlab.plots.live import CameraView, Scope
from aodlab.procedures.arrays import bin_image, equalise
from aodlab.procedures.uniformity import Uniformity, measure_uniformity
from aodlab.simulation.instruments import SimulatedCamera
from aodlab.simulation.preview_camera import PreviewCamera
from aodlab.widgets.controls import (
    PANEL_LOCK,
    FigureWidget,
    MessageLine,
    button,
    field,
    heading,
    panel_body,
    row,
    set_visible,
    tiles_html,
    toggle_button,
)
from aodlab.widgets.filling import FillingView, is_loop_active
from aodlab.widgets.panel import Panel, has_real_time_deadline, is_finished
from aodlab.widgets.shared_state import PreviewFrame, SpotDrag

_FIGURE_WIDTH = 336  # pixels

# These times are in seconds.
_COUNTERS_INTERVAL = 0.5
_LIVE_FRAME_INTERVAL = 0.3
_STILL_FRAME_INTERVAL = 2.0  # The simulated image of a held pattern is compared with a new one this often.
_UNIFORMITY_INTERVAL = 2.0
_UNIFORMITY_DELAY = 0.4  # The measurement waits this long after a change, so that it does not slow a drag down.
_ALARM_DURATION = 4.0  # A counter's tile stays red for this long after the count has risen.
_MAX_EXPOSURE = 20e-3  # A repeating sequence is exposed for a whole lap if the lap is no longer than this.

_SCOPE_SAMPLES = 16384  # With a simulated camera, the length of the camera's own window is used instead.
_MIN_WHITE_LEVEL = 1e-9  # watts on a simulated pixel
_MIN_VISIBLE_CHANGE = 0.02  # of the brightest pixel
_MAX_SAFE_LOAD = 0.9
_EQUALISING_ROUNDS = 3
_UNIFORMITY_JOB = "uniformity"
_EQUALISE_JOB = "equalise"
_NO_DRAG = "off"
_NO_POINTS = np.empty(0)


class _MonitorImage(NamedTuple):
    """An image to draw. Its source is the preview camera that made it, or the shape of a real camera's full frame."""

    pixels: Floats
    source: PreviewCamera | tuple[int, ...]


def _camera_of(bench: Bench) -> Camera | None:
    try:
        return bench.camera
    except AodlabError:
        return None


def _why_no_live_image(camera: Camera | None, is_in_use: bool) -> str:
    """Say why the panel must not take frames from a real camera, or return an empty string if it may."""
    if camera is None:
        return "none on this bench"
    if isinstance(camera, DrivenCamera) and (camera.armed or camera.trigger == "external"):
        return "left to the experiment's triggers"
    if isinstance(camera, SavedImages) or is_in_use:
        return "left to the measurement"
    return ""


def _rounded_time_text(seconds: float) -> str:
    """Format a time with three significant digits."""
    return time_text(float(f"{seconds:.3g}"))


class MonitorPanel(Panel):
    """A panel that shows the camera's image, the spectrum and waveform of the card's samples, and the counters.

    When the pattern is still, the panel measures how uniform its spots are, and its Equalise button trims them by
    camera feedback. It also shows the previews of a sequence panel on the same engine.

    Parameters
    ----------
    engine : Engine
        The engine to watch.
    """

    def _build(self) -> Any:
        self._preview_cameras: dict[SimulatedCamera | None, PreviewCamera] = {}
        self._displayed_ticket: Ticket | None = None  # This is set only if the request had finished for the image.
        self._displayed_preview: PreviewFrame | None = None
        self._displayed_state: tuple[object, ...] = ()  # When the state differs from this, a new image is due.
        self._exposure: Iterator[tuple[Floats, float]] | None = None  # It yields images, and the fraction done.
        self._exposure_duration = 0.0
        self._image: _MonitorImage | None = None
        self._white_level = 0.0
        self._unmeasured_data: Samples | Floats | None = None  # The next uniformity is measured from these.
        self._uniformity: Uniformity | None = None
        self._next_frame_time = 0.0
        self._next_counters_time = 0.0
        self._next_uniformity_time = 0.0
        self._counts = self._read_counts()
        self._alarm_end_times: dict[str, float] = {}
        self._samples_clip = False
        self._is_computed = False
        self._drag: SpotDrag | None = None

        bench = self.engine.bench
        self._camera_view = CameraView(_FIGURE_WIDTH)
        self._scope = Scope(bench.band, bench.card.sample_rate, _FIGURE_WIDTH)
        self._title = heading("Camera", flex="1")
        self._counters = w.HTML()
        self._message = MessageLine()
        self._hidden_message = MessageLine()  # It is not on the page, so errors that go to it are ignored.
        self._fix_scale_toggle = toggle_button("Fix scale", "Keep the present white level")
        self._log_toggle = toggle_button("Log", "Show 40 dB, for ghosts")
        for control in (self._fix_scale_toggle, self._log_toggle):
            self._inputs.watch(control, self._message, self._redraw_image)
        tooltip = "Trim rows and columns from the camera. The light is switched meanwhile, so atoms are lost."
        self._equalise_button = button("Equalise", self._start_equalising, self._message, tooltip=tooltip)
        self._live_button = button(
            "Back to live", self._end_preview, self._message, "End the preview, and show the real light"
        )
        set_visible(self._live_button, False)
        parts = ["array", "column", "row"] if bench.card.axes == 2 else ["array", "column"]
        tooltip = "What follows the pointer when you drag on the picture. The light glides there."
        self._drag_menu = field(w.Dropdown, "Drag", 125, 36, options=[_NO_DRAG, *parts], tooltip=tooltip)
        self._drag_menu.value = "array" if self._live_preview_camera() else _NO_DRAG
        self._camera_view.plot.on_event(PanStart, self._on_drag_start)
        for event in (Pan, PanEnd):
            self._camera_view.plot.on_event(event, self._on_drag)
        self._filling = FillingView(self.engine, _FIGURE_WIDTH)
        self._update_counters()
        children = [
            row(self._title, self._live_button, height="22px"),
            FigureWidget(
                column(self._camera_view.plot, self._scope.layout),
                tooltip="The spots, and the rf samples that make them",
            ),
            row(self._fix_scale_toggle, self._log_toggle, self._equalise_button, self._drag_menu),
            self._message,
            self._counters,
            self._filling,
        ]
        return panel_body(children, width=_FIGURE_WIDTH + 22)

    async def _refresh(self) -> None:
        now = time.perf_counter()
        if now > self._next_counters_time:
            self._next_counters_time = now + _COUNTERS_INTERVAL
            self._update_counters()
            self._filling.refresh()
        ticket = self.engine.latest
        preview = self._shared.preview
        if preview is not None and preview.latest_ticket is not ticket:
            self._end_preview()
            preview = None
        set_visible(self._live_button, preview is not None)
        if preview is not None:
            await self._show_preview(preview)
            return
        try:
            await self._show_live(ticket, now)
        except StreamError:  # The engine has just been closed or has met a fault, and the bar says so.
            self._displayed_state = ()

    def _read_counts(self) -> dict[str, int]:
        stats = self.engine.stats
        return {"Underruns": stats.underruns, "Clipped": stats.clipped, "Capped": stats.capped}

    def _update_counters(self) -> None:
        stats = self.engine.stats
        now = time.perf_counter()
        counts = self._read_counts()
        for label, count in counts.items():
            if count > self._counts[label]:
                self._alarm_end_times[label] = now + _ALARM_DURATION
        self._counts = counts
        set_visible(self._drag_menu, self._shared.edited_pattern is not None)  # Dragging needs a pattern panel.
        readings = [("Spread, rms", "–" if self._uniformity is None else f"{100 * self._uniformity.spread:.1f} %")]
        if has_real_time_deadline(self.engine):
            readings.append(("Load", f"{100 * stats.load:.0f} %"))
        readings += [(label, f"{count:,}") for label, count in counts.items()]
        readings.append(("Latency", _rounded_time_text(stats.latency)))
        alarms = [label for label, end_time in self._alarm_end_times.items() if now < end_time]
        if stats.load > _MAX_SAFE_LOAD:
            alarms.append("Load")
        if self._samples_clip and stats.clipped:
            alarms.append("Clipped")
        self._counters.value = tiles_html(readings, alarms)

    # Dragging

    def _frequencies_at(self, event: Any) -> tuple[float, float]:
        scale = self._shared.axis_scale
        return (scale.origin + event.x * scale.unit, scale.origin + event.y * scale.unit)

    def _on_drag_start(self, event: Any) -> None:
        shows_live_frequencies = self._image is not None and isinstance(self._image.source, PreviewCamera)
        can_drag = shows_live_frequencies and self._shared.preview is None and self._drag_menu.value != _NO_DRAG
        self._drag = None
        if can_drag and event.x is not None and event.y is not None:
            point = self._frequencies_at(event)
            self._drag = SpotDrag(object(), self._drag_menu.value, point, point)

    def _on_drag(self, event: Any) -> None:
        """Leave the pointer's position for the pattern panel, which follows only the latest one."""
        with PANEL_LOCK:
            if self._drag is not None and event.x is not None and event.y is not None:
                self._shared.drag = self._drag._replace(present=self._frequencies_at(event))

    # Cameras

    def _live_preview_camera(self) -> PreviewCamera | None:
        """Return the noise-free version of the bench's simulated camera, or None if it has no simulated one."""
        camera = _camera_of(self.engine.bench)
        if not isinstance(camera, SimulatedCamera):
            return None
        if camera not in self._preview_cameras:
            self._preview_cameras[camera] = PreviewCamera(camera)
        return self._preview_cameras[camera]

    def _any_preview_camera(self) -> PreviewCamera:
        """Return a camera for previews. A bench without a simulated one borrows that of a similar simulated bench."""
        if preview_camera := self._live_preview_camera():
            return preview_camera
        if None not in self._preview_cameras:
            bench = self.engine.bench
            camera = Bench.simulated(sample_rate=bench.card.sample_rate, band=bench.band, axes=bench.card.axes).camera
            assert isinstance(camera, SimulatedCamera)
            self._preview_cameras[None] = PreviewCamera(camera)
        return self._preview_cameras[None]

    # The live view

    async def _show_live(self, ticket: Ticket | None, now: float) -> None:
        """Take a new image if one is due or else go on with an exposure, and then measure the spots if that is due."""
        engine = self.engine
        has_finished = is_finished(ticket)
        preview_camera = self._live_preview_camera()
        # A real camera's pixels say nothing about frequencies, so dragging takes place on a computed picture.
        self._is_computed = preview_camera is None and self._drag_menu.value != _NO_DRAG
        if self._is_computed:
            preview_camera = self._any_preview_camera()
        state = (
            ticket,
            has_finished,
            engine.stats.running,
            engine.calibration,
            self._shared.axis_scale,
            preview_camera,
            engine.reserved,
        )
        if engine.reserved and now < self._next_frame_time:
            return
        if state != self._displayed_state or (now > self._next_frame_time and not self._exposure):
            await self._take_frame(ticket, has_finished, preview_camera, state)
        elif self._exposure and preview_camera:
            await self._continue_exposure(preview_camera)
        is_measurement_due = now > self._next_uniformity_time and not self._is_busy(_UNIFORMITY_JOB)
        if self._unmeasured_data is not None and is_measurement_due:
            self._start_measuring_uniformity(preview_camera, self._unmeasured_data)

    async def _take_frame(
        self, ticket: Ticket | None, has_finished: bool, preview_camera: PreviewCamera | None, state: tuple[object, ...]
    ) -> None:
        """Show a new image, and decide when to take the next and whether to measure this one's spots."""
        has_changed = state != self._displayed_state
        if has_changed:
            self._clear_uniformity()
        is_repeating = ticket is not None and ticket.repeating
        lap_duration = math.inf
        if ticket and is_repeating and isinstance(ticket.asked, Sequence):
            lap_duration = ticket.asked.duration
        exposes_whole_lap = preview_camera is not None and has_finished and lap_duration <= _MAX_EXPOSURE
        is_still = has_finished and not self.engine.reserved and not is_repeating
        if is_still and not has_changed and preview_camera and await self._shows_present_light(preview_camera):
            self._next_frame_time = time.perf_counter() + _STILL_FRAME_INTERVAL
            return
        data = await self._capture(preview_camera, lap_duration if exposes_whole_lap else 0.0)
        self._displayed_state = state
        self._displayed_preview = None
        self._displayed_ticket = ticket if has_finished else None

        if not is_still or self._is_computed:
            self._unmeasured_data = None
        elif has_changed or preview_camera is None:  # A real camera's spots may change while the pattern does not.
            self._unmeasured_data = data

        if exposes_whole_lap:  # Every lap gives the same image.
            self._next_frame_time = math.inf
        elif is_still and preview_camera:
            self._next_frame_time = time.perf_counter() + _STILL_FRAME_INTERVAL
        else:
            self._next_frame_time = time.perf_counter() + _LIVE_FRAME_INTERVAL

    async def _shows_present_light(self, camera: PreviewCamera) -> bool:
        """Return whether a new image would look like the one that is shown. Redrawing is costly for the browser."""
        shown = self._image
        if shown is None or shown.source is not camera:
            return False
        image, _ = await self._run_in_thread(lambda: next(camera.expose_in_steps(self.engine.tap(camera.window))))
        return bool(np.abs(image - shown.pixels).max() <= _MIN_VISIBLE_CHANGE * shown.pixels.max())

    async def _capture(self, preview_camera: PreviewCamera | None, exposure_duration: float) -> Samples | Floats | None:
        """Draw the card's next samples and the camera's image.

        The result is the data from which the spots can be measured: the samples for a simulated camera, the full
        frame for a real one, or None if no camera can be used.
        """
        engine = self.engine
        window = preview_camera.window if preview_camera else _SCOPE_SAMPLES
        sample_count = window + round(exposure_duration * engine.bench.card.sample_rate)
        samples = await self._run_in_thread(lambda: engine.tap(sample_count))
        self._samples_clip = bool(samples.max() >= FULL_SCALE)
        with PANEL_LOCK:
            self._scope.draw(samples[:window])
            self._camera_view.draw_atoms(_NO_POINTS, _NO_POINTS, [])
        if preview_camera:
            self._exposure = preview_camera.expose_in_steps(samples)
            self._exposure_duration = exposure_duration
            await self._continue_exposure(preview_camera)
            return samples
        camera = _camera_of(engine.bench)
        reason = _why_no_live_image(camera, engine.reserved or is_loop_active(engine))
        if camera is None or reason:
            self._title.value = f"Camera: {reason}"
            self._show_image(np.zeros((1, 1)), (1, 1))
            return None
        frame = np.asarray(await self._run_in_thread(camera.snap))
        small_frame = bin_image(frame)
        self._title.value = "Camera"
        self._show_image(small_frame - np.median(small_frame), frame.shape)
        return frame

    async def _continue_exposure(self, preview_camera: PreviewCamera) -> None:
        """Compute the next part of a simulated exposure, and show the image so far."""
        exposure = self._exposure
        assert exposure
        image, fraction_done = await self._run_in_thread(lambda: next(exposure))
        self._show_image(image, preview_camera)
        title = "Computed from the rf, for dragging" if self._is_computed else "Simulated camera"
        if fraction_done < 1:
            title += f", exposing: {100 * fraction_done:.0f} %"
        elif self._exposure_duration:
            title += f", one loop of {time_text(self._exposure_duration)}"
        self._title.value = title
        self._exposure = exposure if fraction_done < 1 else None

    # Previews

    def _end_preview(self) -> None:
        self._shared.preview = None

    async def _show_preview(self, preview: PreviewFrame) -> None:
        previous = self._displayed_preview
        if preview is previous:
            return
        camera = self._any_preview_camera()
        card = self.engine.bench.card

        def render_frame() -> tuple[Samples, Floats]:
            first_sample = round(preview.time * card.sample_rate) - camera.window // 2
            with offline_renderer(self.engine, preview.sequence, camera.window) as render_window:
                samples = render_window(first_sample, camera.window)
            missing_channels = card.axes - samples.shape[1]
            image, _ = next(camera.expose_in_steps(np.pad(samples, ((0, 0), (0, missing_channels)))))
            return samples, image

        self._displayed_preview = preview
        self._displayed_state = ()
        self._clear_uniformity()
        samples, image = await self._run_in_thread(render_frame)
        # Within one sequence the white level never falls, so that a ramp is seen to dim.
        is_same_sequence = previous is not None and previous.sequence is preview.sequence
        with PANEL_LOCK:
            self._scope.draw(samples)
            self._show_image(image, camera, keep_white_level=is_same_sequence)
            self._title.value = f"Simulated preview at {_rounded_time_text(preview.time)}"
            self._draw_atoms(preview, camera, has_y_axis=samples.shape[1] > 1)

    def _draw_atoms(self, preview: PreviewFrame, camera: PreviewCamera, has_y_axis: bool) -> None:
        if preview.atoms is None:
            self._camera_view.draw_atoms(_NO_POINTS, _NO_POINTS, [])
            return
        atoms = preview.atoms.sel(time=preview.time, method="nearest")
        y = atoms.y.values
        if not has_y_axis:  # A single AOD's row of spots is drawn across the middle of the image.
            y = y + (camera.low + camera.width / 2)
        scale = self._shared.axis_scale
        self._camera_view.draw_atoms(scale.place(atoms.x.values), scale.place(y), atoms.survived.values.tolist())

    # Drawing

    def _show_image(
        self, pixels: Floats, source: PreviewCamera | tuple[int, ...], keep_white_level: bool = False
    ) -> None:
        with PANEL_LOCK:
            self._image = _MonitorImage(pixels, source)
            is_scale_fixed = self._fix_scale_toggle.value and self._white_level > 0
            if not is_scale_fixed:
                floor = max(_MIN_WHITE_LEVEL, self._white_level) if keep_white_level else _MIN_WHITE_LEVEL
                self._white_level = max(float(pixels.max()), floor)
            is_logarithmic = self._log_toggle.value
            if isinstance(source, PreviewCamera):
                scale = self._shared.axis_scale
                start = scale.place(source.low)
                size = source.width / scale.unit
                extent = (start, start, size, size)
                self._camera_view.draw(pixels, extent, scale.name, self._white_level, is_logarithmic)
            else:
                height, width = source[:2]
                self._camera_view.draw(pixels, (0, 0, width, height), "pixels", self._white_level, is_logarithmic)

    def _redraw_image(self) -> None:
        if self._image:
            self._show_image(self._image.pixels, self._image.source)

    # Measuring and equalising the spots

    def _clear_uniformity(self) -> None:
        self._uniformity = None
        self._unmeasured_data = None
        self._next_uniformity_time = time.perf_counter() + _UNIFORMITY_DELAY
        with PANEL_LOCK:
            self._camera_view.label(_NO_POINTS, _NO_POINTS, [])

    def _start_measuring_uniformity(self, preview_camera: PreviewCamera | None, data: Any) -> None:
        """Measure the spots in the background, from the data that ``_capture`` returned."""
        pattern = self.engine.pattern
        measured_state = self._displayed_state
        self._unmeasured_data = None
        self._next_uniformity_time = time.perf_counter() + _UNIFORMITY_INTERVAL

        def measure() -> Uniformity | None:
            if pattern is None:
                return None
            with collected_warnings():
                try:
                    image = preview_camera.fine_image(data) if preview_camera else data
                    return measure_uniformity(image, pattern, preview_camera is not None)
                except AodlabError:  # The image shows no grid of spots.
                    return None

        def on_measured(uniformity: Uniformity | None) -> None:
            if measured_state != self._displayed_state:
                return
            self._uniformity = uniformity
            self._next_counters_time = 0.0
            if uniformity is None:
                self._camera_view.label(_NO_POINTS, _NO_POINTS, [])
            else:
                labels = [f"{100 * value:.1f} % of the mean" for value in uniformity.relative]
                self._camera_view.label(uniformity.across, uniformity.down, labels)

        self._start_job(_UNIFORMITY_JOB, measure, on_measured, self._hidden_message)

    def _start_equalising(self) -> None:
        self._require_light_available()
        engine = self.engine
        pattern = engine.pattern
        if pattern is None or pattern.raw or not pattern.efficiency:
            raise AodlabError("Show a pattern first, with model control on.")
        stop_event = self._new_stop_event()  # Once it is set, the light must not be switched on again.

        def run_feedback() -> tuple[Pattern, Any]:
            try:
                return equalise(engine, pattern, _EQUALISING_ROUNDS)
            except AodlabError:
                if not stop_event.is_set():
                    engine.glide(with_inherited_phases(pattern))
                raise

        def on_equalised(result: tuple[Pattern, Any]) -> None:
            if stop_event.is_set():
                return
            trimmed, data = result
            engine.glide(trimmed)
            before = 100 * float(data["spread_before"])
            after = 100 * float(data["spread"])
            self._message.show_info(f"The spread went from {before:.1f} to {after:.1f} %.")

        self._start_job(_EQUALISE_JOB, run_feedback, on_equalised, self._message)
        self._message.show_info("Equalising…")


def displayed_ticket_of(panel: MonitorPanel) -> Ticket | None:
    """Return the finished request that the monitor's image shows. The benchmark waits for this in place of a user."""
    return panel._displayed_ticket  # noqa: SLF001


def camera_plot_of(panel: MonitorPanel) -> Any:
    """Return the figure with the camera's picture, on which the benchmark drags in place of a user."""
    return panel._camera_view.plot  # noqa: SLF001
