"""Simulated frames of atoms with the faults of real cameras. They share no code with the detector.

Each photon is followed to its pixel, so the frames do not assume the distributions that the detector fits.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Imaging:
    """An array of sites and its camera. Lengths are in pixels, and light is in photoelectrons."""

    photons: float = 20  # from an atom
    stray: float = 0.02  # in each pixel, including clock-induced charge
    em_gain: float = 0  # counts per photoelectron on an EMCCD, or 0 for an sCMOS camera
    read_noise: float = 1.5  # counts; an sCMOS camera has 2 counts per photoelectron
    shape: tuple = (10, 10)
    pitch: float = 7.3
    widths: tuple = (1.2, 1.2)  # the standard deviations of the spot's core, along two oblique axes
    halo: float = 0  # the part of the light that is spread 2.5 times as wide, and to one side
    filling: float = 0.55
    unevenness: float = 0  # the relative spread of the sites' brightness
    flicker: float = 0  # the same for each atom
    vignetting: float = 0  # the part of the light that the corner sites lose
    distortion: float = 0  # the displacement of the corner sites; every site is also off by a fifth of it
    loss: float = 0  # the probability of losing an atom during the exposure
    haze: float = 0  # further stray light in the middle of the frame
    defects: bool = False  # hot and noisy pixels, cosmic rays, and an offset that wanders
    seed: int = 0

    def sites(self):
        """Return the (column, row) of each site, as [y, x, 2]."""
        grid = np.stack(np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in self.shape[::-1])), -1)
        relative = grid / np.hypot(*grid[0, 0])
        barrel = relative * (relative**2).sum(-1, keepdims=True)
        scatter = np.random.default_rng(self.seed).normal(0, 0.2, grid.shape)
        rotated = self.pitch * grid @ [[1, 0.03], [-0.03, 1]]
        return rotated + self.distortion * (barrel + scatter) + np.array(self.frame_shape()[::-1]) / 2

    def frame_shape(self):
        return tuple(int(self.pitch * (n + 2.5)) for n in self.shape)

    def take(self, count, seed):
        """Return the occupancies at the start of `count` exposures, and their frames."""
        fixed = np.random.default_rng(self.seed + 1000)
        random = np.random.default_rng([self.seed, seed])
        height, width = self.frame_shape()
        occupancy = random.random((count, *self.shape)) < self.filling
        brightness = fixed.lognormal(0, self.unevenness, self.shape) * random.lognormal(
            0, self.flicker, occupancy.shape
        )
        radii = np.linalg.norm(self.sites() - self.sites().mean(axis=(0, 1)), axis=-1)
        brightness *= 1 - self.vignetting * (radii / radii.max()) ** 2
        exposure = np.where(random.random(occupancy.shape) < self.loss, random.random(occupancy.shape), 1)
        photons = random.poisson(self.photons * occupancy * brightness * exposure)

        frame, y, x = (np.repeat(index.ravel(), photons.ravel()) for index in np.indices(photons.shape))
        spread = random.normal(0, self.widths, (len(frame), 2)) @ [[0.8, 0.6], [-0.6, 0.8]]
        in_halo = random.random((len(frame), 1)) < self.halo
        places = np.rint(self.sites()[y, x] + np.where(in_halo, 2.5 * spread + [1, 0], spread)).astype(int)
        rows, columns = np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
        stray = self.stray + self.haze * np.exp(-3 * ((rows - 0.2) ** 2 + columns**2))
        electrons = random.poisson(stray, (count, height, width))
        np.add.at(electrons, (frame, places[:, 1].clip(0, height - 1), places[:, 0].clip(0, width - 1)), 1)

        signal = random.gamma(electrons, self.em_gain) if self.em_gain else 2.0 * electrons
        noise = np.full((height, width), float(self.read_noise))
        offset = 500
        if self.defects:
            electron = self.em_gain or 2
            if not self.em_gain:
                noise *= fixed.lognormal(0, 0.25, noise.shape) * np.where(fixed.random(noise.shape) < 0.01, 4, 1)
            offset += 10 * electron * (fixed.random(noise.shape) < 0.002) + random.normal(0, 5, (count, 1, 1))
            hit = np.flatnonzero(random.random(count) < 0.1)
            signal[hit, random.integers(height, size=len(hit)), random.integers(width, size=len(hit))] += 300 * electron
        frames = signal + offset + noise * random.standard_normal(signal.shape, np.float32)
        return occupancy, np.rint(frames).clip(0, 65535).astype(np.uint16)


_EMCCD = {"em_gain": 40, "read_noise": 5}
_MESSY = {"widths": (1.0, 1.6), "halo": 0.25, "unevenness": 0.15, "flicker": 0.1, "distortion": 0.8, "defects": True}
CAMERAS = {
    "EMCCD, 12 photons": Imaging(12, 0.02, **_EMCCD),
    "EMCCD, 12 photons, binned": Imaging(12, 0.1, **_EMCCD, widths=(0.5, 0.5), pitch=4.3),
    "EMCCD, 14 photons, with faults": Imaging(14, 0.04, **_EMCCD, **_MESSY, haze=0.03, loss=0.01),
    "EMCCD, 30 photons, with faults, crowded": Imaging(30, 0.05, **_EMCCD, **_MESSY, pitch=5),
    "EMCCD, 40 photons, with faults": Imaging(40, 0.1, **_EMCCD, **_MESSY, loss=0.005),
    "sCMOS, 22 photons": Imaging(22, 0.5),
    "sCMOS, 70 photons, with faults": Imaging(70, 0.5, **_MESSY, haze=1),
}


def measure_errors(detector, occupancies, frames):
    """Return the fraction of the sites that a detector reads wrongly."""
    return np.mean([detector(frame) != occupancy for frame, occupancy in zip(frames, occupancies, strict=True)])


if __name__ == "__main__":
    # This prints the table in docs/detection.md.
    import warnings

    from aodlab.atoms import Detector

    warnings.simplefilter("ignore")
    for name, imaging in CAMERAS.items():
        _, training = imaging.take(1000, seed=1)
        trial = imaging.take(1000, seed=2)
        detectors = [Detector.learn(training[:count], imaging.shape) for count in (25, 100, 1000)]
        cells = [f"{100 * measure_errors(each, *trial):.2f} ({100 * each.error_rate:.2f})" for each in detectors]
        print("|", " | ".join([name, *cells]), "|")
