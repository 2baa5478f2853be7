"""Draws the manual's plots into this folder. The SVG diagrams beside them are edited as text.

Run ``make figures`` to draw them all, or pass the names of some, as in ``python make_figures.py ghosts profiles``.
Every measurement comes from the simulated bench, through aodlab's public API.
"""

import sys

import matplotlib as mpl
import numpy as np
from figure_style import BLUE, GREY, MICROKELVIN, ORANGE, PERCENT, STYLE, new_figure, save
from recipe_figures import RECIPE_FIGURES

from aodlab import Engine, MHz, Pattern, Sequence, Tones, procedures, us
from aodlab.atoms import Trap, scan

CENTER = 101 * MHz
CAMERA_FIELD = 1.05  # The simulated camera sees this multiple of the band.


def draw_rows_times_columns(engine):
    """Draw a camera image with the x tones above it and the y tones beside it."""
    x_tones = Tones(np.array([98.6, 99.8, 101.0, 102.2, 103.4]) * MHz, [0.04, 0.04, 0.016, 0.04, 0.04])
    y_tones = Tones(np.array([99.8, 100.6, 101.4, 102.2]) * MHz, [0.25, 0.0, 0.25, 0.25])
    engine.show(Pattern(x_tones, y_tones)).wait()
    image = engine.bench.camera.snap()
    low, high = engine.bench.band
    edges = (low + high) / 2 + CAMERA_FIELD * (high - low) * np.array([-0.5, 0.5])

    figure = new_figure(4.8, simulated=True)
    axes = figure.subplot_mosaic([["x", "."], ["image", "y"]], width_ratios=[3.5, 1], height_ratios=[1, 3.2])
    x_limits = (97.8, 104.2)
    y_limits = (99.25, 102.75)
    axes["image"].imshow(image, origin="lower", extent=np.tile(edges / MHz, 2), cmap="inferno", aspect="auto")
    axes["image"].set(xlim=x_limits, ylim=y_limits, xlabel="x frequency (MHz)", ylabel="y frequency (MHz)")

    axes["x"].bar(x_tones.frequency / MHz, x_tones.efficiency, width=0.14, color=BLUE)
    axes["x"].set(xlim=x_limits, xticks=[], ylabel="Efficiency", title="Five x tones")
    axes["x"].text(101, 0.019, "A weak tone\ndims a column.", ha="center", color=BLUE)

    axes["y"].barh(y_tones.frequency / MHz, y_tones.efficiency, height=0.14, color=ORANGE)
    axes["y"].set(ylim=y_limits, yticks=[], xlabel="Efficiency", title="Four y tones")
    axes["y"].text(0.015, 100.6, "A dark tone\nremoves a row.", va="center", color=ORANGE)
    return figure


def draw_calibration(engine):
    """Draw the fitted curves and the residuals of the simulated bench's calibration."""
    tables = engine.calibration.dataset
    figure = new_figure(2.7, simulated=True)
    alpha_axes, beta_axes, residual_axes = figure.subplots(1, 3)
    for axis in "xy":
        alpha_axes.plot(tables.frequency / MHz, tables[f"alpha_{axis}"], label=f"{axis} axis")
        beta_axes.plot(tables.frequency / MHz, tables[f"beta_{axis}"])
    alpha_axes.set(title="Peak efficiency α", xlabel="Frequency (MHz)", ylabel="Fraction of the input light")
    alpha_axes.legend()
    beta_axes.set(title="Saturation power β", xlabel="Frequency (MHz)", ylabel="Power fraction")
    residual_axes.hist(PERCENT * tables.residual, bins=np.linspace(-1, 1, 41), color=GREY)
    residual_axes.set(title="Residuals of the fit", xlabel="Residual (% of the input light)", ylabel="Samples")
    return figure


def draw_model_off_and_on(engine):
    """Draw each spot's deviation from the mean of a wide array, with equal rf powers and with the model."""
    data = procedures.array(engine, 16, spacing=2.5 * MHz, efficiency=0.3, phases="optimised")
    figure = new_figure(3.8, simulated=True)
    panels = figure.subplots(1, 2, sharey=True)
    cases = {"Model off: equal rf powers": data.spots_off, "Model on": data.spots}
    limit = PERCENT * float(abs(data.spots_off - 1).max())
    x, y = np.meshgrid(data.frequency_x / MHz, data.frequency_y / MHz)
    for axes, (title, spots) in zip(panels, cases.items(), strict=True):
        deviation = PERCENT * (spots.values - 1)
        dots = axes.scatter(x, y, s=85, c=deviation, cmap="RdBu_r", vmin=-limit, vmax=limit, ec=GREY, lw=0.3)
        axes.set(title=f"{title}\n{deviation.std():.1f} % rms", xlabel="x frequency (MHz)")
    panels[0].set_ylabel("y frequency (MHz)")
    figure.colorbar(dots, ax=panels, label="Light relative to the mean (%)", shrink=0.9)
    return figure


def draw_ghosts(engine):
    """Draw an array with a dark middle row and column on a logarithmic scale, for two choices of phases."""
    floor_db = -40
    figure = new_figure(3.7, simulated=True)
    panels = figure.subplots(1, 2, sharey=True)
    cases = {"narahashi": "Narahashi phases", "optimised": "Optimised phases"}
    for axes, (phases, title) in zip(panels, cases.items(), strict=True):
        data = procedures.intermodulation(engine, phases=phases)
        relative = data.image.values / data.image.values.max()
        decibels = 10 * np.log10(np.maximum(relative, 10 ** (floor_db / 10)))
        edges = data.frequency.values[[0, -1]] / MHz
        picture = axes.imshow(decibels, origin="lower", extent=np.tile(edges, 2), cmap="inferno", vmin=floor_db)
        axes.set(title=title, xlabel="x frequency (MHz)")
    panels[0].set_ylabel("y frequency (MHz)")
    figure.colorbar(picture, ax=panels, label="Light relative to the brightest spot (dB)", shrink=0.9)
    return figure


def draw_timeline(_engine):
    """Draw the frequency and the efficiency of three x tones through the steps of a sequence."""
    row = Pattern(Tones(np.array([98, 100, 102]) * MHz, [0.07, 0.09, 0.11]))
    shifted = row.shifted(x=3 * MHz)
    steps = {"hold": 80 * us, "move": 200 * us, "wait_for_trigger": 130 * us, "ramp": 100 * us, "(holds)": 90 * us}
    sequence = (
        Sequence.start(row)
        .hold(steps["hold"])
        .move(shifted, steps["move"])
        .wait_for_trigger(at_least=steps["wait_for_trigger"])
        .ramp(shifted.blanked(x=[1]), steps["ramp"])
        .hold(steps["(holds)"])
    )
    times = np.linspace(0, sequence.duration, 601)
    tones = [sequence.at(time).x for time in times]

    figure = new_figure(3.7, simulated=False)
    frequency_axes, level_axes = figure.subplots(2, 1, sharex=True, height_ratios=[3, 2])
    for index in range(len(row.x)):
        frequency = [instant.frequency[index] / MHz for instant in tones]
        efficiency = [instant.efficiency[index] for instant in tones]
        frequency_axes.plot(times / us, frequency, label=f"tone {index}")
        level_axes.plot(times / us, efficiency)
    frequency_axes.set(ylabel="Frequency (MHz)", ylim=(97.3, 105.7))
    level_axes.set(xlabel="Time (µs)", ylabel="Efficiency", xlim=(0, sequence.duration / us), ylim=(-0.01, 0.125))
    frequency_axes.legend(loc="lower right", ncols=3, frameon=True, framealpha=1, edgecolor="white")

    step_edges = np.cumsum([0, *steps.values()]) / us
    names = frequency_axes.secondary_xaxis("top")
    names.set_xticks((step_edges[:-1] + step_edges[1:]) / 2, steps, family="monospace")
    names.tick_params(length=0)
    for edge in step_edges[1:-1]:
        frequency_axes.axvline(edge, color=GREY, lw=0.5)
        level_axes.axvline(edge, color=GREY, lw=0.5)
    trigger_time = step_edges[3]
    arrow = {"arrowstyle": "->", "color": GREY}
    level_axes.annotate("trigger", (trigger_time, 0.03), (trigger_time - 70, 0.03), va="center", arrowprops=arrow)
    return figure


def draw_profiles(_engine):
    """Draw the progress and the speed of a move for each named profile."""
    distance = 1 * MHz
    duration = 100 * us
    spot = Pattern(Tones(CENTER, 0.1))
    u = np.linspace(0, 1, 301)

    figure = new_figure(2.7, simulated=False)
    progress_axes, speed_axes = figure.subplots(1, 2)
    for profile in ("minimum_jerk", "sine", "cruise", "linear"):
        move = Sequence.start(spot).move(spot.shifted(x=distance), duration, profile)
        frequency = np.array([move.at(time).x.frequency[0] for time in u * duration])
        progress = (frequency - CENTER) / distance
        progress_axes.plot(u, progress, label=profile)
        speed_axes.plot(u, np.gradient(progress, u))
    progress_axes.set(xlabel="Time / duration", ylabel="Fraction of the distance")
    progress_axes.legend(prop={"family": "monospace"})
    speed_axes.set(xlabel="Time / duration", ylabel="Speed / mean speed", ylim=(0, 2))
    return figure


def draw_survival(engine):
    """Draw the survival and the heating of atoms against the duration of the move in atoms.md."""
    trap = Trap(
        mass=1.443e-25,
        depth=1e-3,
        efficiency=0.01,
        waist=1e-6,
        wavelength=800e-9,
        transit=2.518 * us,
        temperature=10e-6,
    )
    spot = Pattern(Tones(100 * MHz, 0.01), Tones(101 * MHz, 1.0))
    target = spot.shifted(x=2.528 * MHz)
    durations = np.geomspace(40, 300, 90) * us
    result = scan(engine, lambda time: Sequence.start(spot).move(target, time), durations, trap, progress=False)
    survival = result.survival.values
    heating = result.heating.values / MICROKELVIN
    most_survive = survival > 0.5  # The mean over a few survivors says little.

    figure = new_figure(2.8, simulated=True)
    survival_axes, heating_axes = figure.subplots(1, 2, sharex=True)
    survival_axes.plot(durations / us, PERCENT * survival, "o-", ms=2, lw=1)
    survival_axes.set(xlabel="Duration of the move (µs)", ylabel="Survival (%)")
    heating_axes.semilogy(durations[most_survive] / us, heating[most_survive], "o-", ms=2, lw=1, color=ORANGE)
    heating_axes.set(xlabel="Duration of the move (µs)", ylabel="Heating of the survivors (µK)")
    return figure


FIGURES = {
    "rows-times-columns": draw_rows_times_columns,
    "calibration": draw_calibration,
    "model-off-and-on": draw_model_off_and_on,
    "ghosts": draw_ghosts,
    "timeline": draw_timeline,
    "profiles": draw_profiles,
    "survival": draw_survival,
    **RECIPE_FIGURES,
}

if __name__ == "__main__":
    with mpl.rc_context(STYLE), Engine() as simulated_engine:
        for figure_name in sys.argv[1:] or FIGURES:
            save(FIGURES[figure_name](simulated_engine), figure_name)
            print(f"Wrote {figure_name}.png")
