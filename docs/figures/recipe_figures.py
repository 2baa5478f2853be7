"""The plots of recipes.md, which are drawn from the results of that page's own code."""

import re
import runpy
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
from figure_style import BLUE, FOLDER, GREEN, GREY, MICROKELVIN, ORANGE, PERCENT, new_figure
from scipy.ndimage import gaussian_filter1d

from aodlab import MHz, kHz, us

FULL_SCALE = 32767
ATOMS_SHOWN = 24


@cache
def run_recipes():
    """Run the page's code, and return its variables."""
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", (FOLDER.parent / "recipes.md").read_text(encoding="utf-8"))
    with TemporaryDirectory() as folder:
        script = Path(folder) / "recipes.py"
        script.write_text("\n".join(blocks), encoding="utf-8")
        page = SimpleNamespace(**runpy.run_path(str(script)))
    page.rate = page.engine.bench.card.sample_rate
    page.engine.close()
    return page


def draw_tweezers_and_atoms(axes, sequence, atoms):
    """Draw the x tones' frequencies over the trajectories of some of the atoms."""
    times = np.linspace(0, sequence.duration, 600)
    tones = axes.plot(times / us, [sequence.at(time).x.frequency / MHz for time in times], color=BLUE, lw=5, alpha=0.25)
    shown = atoms.x.values[:, :: atoms.sizes["atom"] // ATOMS_SHOWN]
    paths = axes.plot(atoms.time / us, shown / MHz, color=ORANGE, lw=0.4)
    axes.legend([tones[0], paths[0]], ["tweezers", "atoms"], loc="upper center", ncols=2)
    axes.set(ylabel="x position (MHz)", xlim=(0, sequence.duration / us))
    axes.set_title(
        f"{PERCENT * float(atoms.survival):.0f} % survive, heated by {float(atoms.heating) / MICROKELVIN:.0f} µK"
    )


def draw_survival(axes, values, result, **options):
    survival = PERCENT * result.survival
    axes.errorbar(values, survival, PERCENT * result.survival_error, fmt="o-", ms=3, lw=1, **options)
    axes.set(ylabel="Survival (%)", ylim=(0, 105))


def draw_shot(_engine):
    page = run_recipes()
    figure = new_figure(4.2, simulated=True)
    position_axes, depth_axes, marker_axes = figure.subplots(3, 1, sharex=True, height_ratios=[5, 2, 1])
    draw_tweezers_and_atoms(position_axes, page.shot, page.shot_atoms)

    times = np.linspace(0, page.shot.duration, 2000)
    depth = np.array([page.shot.at(time).efficiency for time in times]) / page.loading.efficiency
    depth_axes.plot(times / us, depth * page.trap.depth * 1e3)
    depth_axes.set(ylabel="Depth (mK)")
    # The marker is high exactly while the traps are dark.
    marker_axes.plot(times / us, depth == 0, color=GREEN)
    marker_axes.set(xlabel="Time (µs)", ylabel="Marker", ylim=(-0.2, 1.2))
    marker_axes.set_yticks([0, 1], ["low", "high"])
    trigger_time = page.shot[0].duration / us
    depth_axes.annotate("trigger", (trigger_time, 1), (trigger_time, 0.2), ha="center", arrowprops={"arrowstyle": "->"})
    return figure


def draw_release(_engine):
    page = run_recipes()
    figure = new_figure(2.8, simulated=True)
    axes = figure.subplots()
    for result in (page.cold, page.warm):
        draw_survival(axes, result.time / us, result, label=f"{result.temperature / MICROKELVIN:.0f} µK")
    axes.set(xlabel="Duration of the release (µs)", xlim=(0, None))
    axes.legend()
    return figure


def draw_parametric(_engine):
    page = run_recipes()
    figure = new_figure(2.8, simulated=True)
    axes = figure.subplots()
    draw_survival(axes, page.resonance.frequency / kHz, page.resonance)
    harmonic = 2 * page.trap.radial_frequency * np.sqrt(page.shallow.efficiency / page.trap.efficiency)
    axes.axvline(harmonic / kHz, color=GREY, ls="--", lw=1, label="twice the frequency\nof small oscillations")
    axes.set(xlabel="Frequency of the modulation (kHz)")
    axes.legend(loc="lower right")
    return figure


def draw_merge(_engine):
    page = run_recipes()
    figure = new_figure(4.0, simulated=True)
    position_axes, power_axes = figure.subplots(2, 1, sharex=True, height_ratios=[3, 2])
    draw_tweezers_and_atoms(position_axes, page.merge, page.merge_atoms)
    position_axes.set(ylim=(99.65, 100.4))

    # The beam's intensity exp(−2 t² / τ²) averages the rf power over a standard deviation of τ / 2.
    block = 50  # samples
    samples = page.merge_samples[: len(page.merge_samples) // block * block].astype(float)
    powers = (samples**2).reshape(-1, block, samples.shape[1]).mean(axis=1)
    light = gaussian_filter1d(powers, page.trap.transit / 2 * page.rate / block, axis=0).prod(axis=1)
    times = np.arange(len(light)) * block / page.rate
    power_axes.plot(times / us, light / light[times < page.merge[0].duration].mean())
    power_axes.axhline(1, color=GREY, ls="--", lw=0.7)
    power_axes.set(xlabel="Time (µs)", ylabel="Total light,\nrelative to the start", ylim=(0, 2.1))
    return figure


def draw_chopping(_engine):
    page = run_recipes()
    figure = new_figure(3.3, simulated=True)
    rf_axes, *marker_axes = figure.subplots(3, 1, sharex=True, height_ratios=[3, 2, 2])
    times = np.arange(len(page.chop_samples)) / page.rate / us
    rf_axes.plot(times, page.chop_samples[:, 0] / FULL_SCALE, lw=0.3)
    rf_axes.set(ylabel="x rf\n(full scale)", xlim=(0, times[-1]))
    labels = ("Line 0:\ntrap off", "Line 1:\nimaging on")
    for axes, levels, label, colour in zip(marker_axes, page.chop_markers.T, labels, (ORANGE, GREEN), strict=True):
        axes.plot(times, levels, color=colour)
        axes.set(ylabel=label, ylim=(-0.2, 1.2))
        axes.set_yticks([0, 1], ["low", "high"])
    marker_axes[-1].set(xlabel="Time (µs)")
    return figure


RECIPE_FIGURES = {
    "recipe-shot": draw_shot,
    "recipe-release": draw_release,
    "recipe-parametric": draw_parametric,
    "recipe-merge": draw_merge,
    "recipe-chopping": draw_chopping,
}
