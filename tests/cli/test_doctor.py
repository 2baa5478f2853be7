"""`aodlab doctor`, against the stand-ins and made-up system folders."""

import os

import pytest
from helpers import command

from aodlab.base import platform
from aodlab.cli import doctor
from aodlab.core import _native


def test_the_doctor_works_without_any_hardware():
    done = command("doctor")
    topics = (
        "Spectrum driver",
        "Spectrum card",
        "SCAPP",
        "GPU",
        "IOMMU",
        "NUMA",
        "Scheduling jitter",
        "Sustainable rate",
        "GPUDirect",
        "Kernel module",
        "use replay: a stream could drop atoms",
    )
    assert done.returncode == 0 and all(topic in done.stdout for topic in topics), done


def test_the_doctor_finds_the_card_the_iommu_and_a_split_across_nodes(bench, tmp_path):
    assert [(f.good, f.found[:25]) for f in doctor.cards(bench())][1:3] == [
        (True, "M4i.6631-x8, serial 12345"),
        (True, "installed"),
    ]
    for folder in (
        "kernel/iommu_groups/0",
        "devices/system/node/node0/cpu0",
        "devices/system/node/node1/cpu8",
        "bus/pci/devices/a",
    ):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "bus/pci/devices/a/vendor").write_text("0x18f1\n")
    (tmp_path / "bus/pci/devices/a/numa_node").write_text("1\n")
    assert [doctor.iommu(tmp_path).good, doctor.numa((0,), tmp_path).good, doctor.numa((8,), tmp_path).good] == [
        False,
        False,
        True,
    ]


def about(findings, topic):
    return next(finding for finding in findings if finding.topic == topic)


@pytest.mark.parametrize(
    ("knobs", "rate", "good"),
    [
        ({}, 700e6, True),
        ({}, 800e6, False),
        ({"payload": 256}, 800e6, True),
        ({"lanes": 4}, 625e6, False),
        ({"generation": 1}, 625e6, False),
    ],
)
def test_the_link_is_held_against_the_sample_rate(bench, card, knobs, rate, good):
    for name, value in knobs.items():
        card[name] = value
    assert about(doctor.cards(bench(sample_rate=rate)), "PCIe link").good == good


@pytest.mark.parametrize(("route", "backend"), [("cpu", _native.kernels()[0]), ("pinned", "cuda")])
def test_the_back_end_that_is_timed_is_that_of_the_route(bench, monkeypatch, route, backend):
    timed = set()
    monkeypatch.setattr(doctor, "share_of_real_time", lambda tones, rate, band, name, threads: timed.add(name) or 0.5)
    assert doctor.sustainable_rate(bench(route=route)).good and timed == {backend}


def test_gpudirect_and_the_kernel_module_are_checked(gpu, tmp_path):
    gpu["geforce"] = 1
    assert [finding.good for finding in doctor.gpu(tmp_path)] == [True, False, False]
    gpu["geforce"] = 0
    (tmp_path / "module/nvidia/holders/spcm4").mkdir(parents=True)
    assert [finding.good for finding in doctor.gpu(tmp_path)] == [True, True, True]


def test_the_meters_usb_permission_is_checked(tmp_path, monkeypatch):
    (tmp_path / "bus/usb/devices/1-2").mkdir(parents=True)
    assert "no Thorlabs" in doctor.usb_permission(platform.usb_devices(0x1313, tmp_path)).found
    for name, text in (("idVendor", "1313"), ("busnum", "1"), ("devnum", "7")):
        (tmp_path / "bus/usb/devices/1-2" / name).write_text(text + "\n")
    for allowed in (False, True):
        monkeypatch.setattr(os, "access", lambda path, mode, allowed=allowed: allowed)
        finding = doctor.usb_permission(platform.usb_devices(0x1313, tmp_path))
        assert finding.good == allowed and ("/dev/bus/usb/001/007" in finding.found) != allowed


@pytest.mark.parametrize(
    ("failed", "more", "words"),
    [
        ([], "[realtime]\ncores = [1]", "use stream: this computer keeps up"),
        ([], "", "use replay.*no cores are set aside"),
        (["PCIe link"], "[realtime]\ncores = [1]", "use replay.*link is too slow"),
        (["Sequence mode", "Scheduling jitter"], "", "use stream: the card has no sequence mode. Beware.*stalls"),
    ],
)
def test_it_says_which_mode_to_use_and_why(bench, failed, more, words):
    import re

    finding = doctor.mode_to_use([doctor.Finding(topic, False, "") for topic in failed], bench(more))
    assert re.match(words, finding.found) and finding.good == words.startswith("use stream")
