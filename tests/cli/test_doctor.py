"""Tests of ``aodlab doctor``, against the stand-in drivers and against imitations of sysfs."""

import os
import re

import pytest
from helpers import run_command

from aodlab.base import platform
from aodlab.cli import doctor
from aodlab.core import _native


def test_the_doctor_works_without_any_hardware():
    process = run_command("doctor")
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
    assert process.returncode == 0 and all(topic in process.stdout for topic in topics), process


def test_the_doctor_finds_the_card_the_iommu_and_a_split_across_nodes(bench, tmp_path):
    _, card, scapp, *_ = doctor.check_card(bench())
    assert card.passed and card.observation.startswith("M4i.6631-x8, serial 12345")
    assert scapp.passed and scapp.observation == "installed"
    for folder in (
        "kernel/iommu_groups/0",
        "devices/system/node/node0/cpu0",
        "devices/system/node/node1/cpu8",
        "bus/pci/devices/a",
    ):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "bus/pci/devices/a/vendor").write_text("0x18f1\n")
    (tmp_path / "bus/pci/devices/a/numa_node").write_text("1\n")
    assert not doctor.check_iommu(tmp_path).passed
    assert not doctor.check_numa((0,), tmp_path).passed
    assert doctor.check_numa((8,), tmp_path).passed


def finding_about(findings, topic):
    return next(finding for finding in findings if finding.topic == topic)


@pytest.mark.parametrize(
    ("link_settings", "rate", "passed"),
    [
        ({}, 700e6, True),
        ({}, 800e6, False),
        ({"payload": 256}, 800e6, True),
        ({"lanes": 4}, 625e6, False),
        ({"generation": 1}, 625e6, False),
    ],
)
def test_the_link_speed_is_compared_with_the_sample_rate(bench, card, link_settings, rate, passed):
    for name, value in link_settings.items():
        card[name] = value
    assert finding_about(doctor.check_card(bench(sample_rate=rate)), "PCIe link").passed == passed


@pytest.mark.parametrize(("route", "backend"), [("cpu", _native.kernels()[0]), ("pinned", "cuda")])
def test_the_back_end_that_is_timed_is_that_of_the_route(bench, monkeypatch, route, backend):
    timed_backends = set()

    def record_backend(tones, rate, band, name, threads):
        timed_backends.add(name)
        return 0.5

    monkeypatch.setattr(doctor, "share_of_real_time", record_backend)
    assert doctor.check_sample_rate(bench(route=route)).passed and timed_backends == {backend}


def test_gpudirect_and_the_kernel_module_are_checked(gpu, tmp_path):
    gpu["geforce"] = 1
    assert [finding.passed for finding in doctor.check_gpu(tmp_path)] == [True, False, False]
    gpu["geforce"] = 0
    (tmp_path / "module/nvidia/holders/spcm4").mkdir(parents=True)
    assert [finding.passed for finding in doctor.check_gpu(tmp_path)] == [True, True, True]


def test_the_meters_usb_permission_is_checked(tmp_path, monkeypatch):
    (tmp_path / "bus/usb/devices/1-2").mkdir(parents=True)
    assert "no Thorlabs" in doctor.check_usb_permission(platform.usb_devices(0x1313, tmp_path)).observation
    for name, text in (("idVendor", "1313"), ("busnum", "1"), ("devnum", "7")):
        (tmp_path / "bus/usb/devices/1-2" / name).write_text(text + "\n")
    for allowed in (False, True):
        monkeypatch.setattr(os, "access", lambda path, mode, allowed=allowed: allowed)
        finding = doctor.check_usb_permission(platform.usb_devices(0x1313, tmp_path))
        assert finding.passed == allowed and ("/dev/bus/usb/001/007" in finding.observation) != allowed


@pytest.mark.parametrize(
    ("failed_topics", "extra_toml", "expected"),
    [
        ([], "[realtime]\ncores = [1]", "use stream: this computer keeps up"),
        ([], "", "use replay.*no cores are set aside"),
        (["PCIe link"], "[realtime]\ncores = [1]", "use replay.*link is too slow"),
        (["Sequence mode", "Scheduling jitter"], "", "use stream: the card has no sequence mode.*Beware.*stalls"),
    ],
)
def test_the_doctor_recommends_a_mode_and_gives_the_reason(bench, failed_topics, extra_toml, expected):
    finding = doctor.recommend_mode([doctor.Finding(topic, False, "") for topic in failed_topics], bench(extra_toml))
    assert re.match(expected, finding.observation) and finding.passed == expected.startswith("use stream")


@pytest.mark.parametrize(
    ("knob", "topic", "text"),
    [("model_m5i", "Sequence mode", "limits of its sequencer are not known"), ("netbox", "PCIe link", "is remote")],
)
def test_the_doctor_finds_a_card_that_cannot_use_one_mode(bench, card, knob, topic, text):
    card[knob] = 1
    finding = finding_about(doctor.check_card(bench()), topic)
    assert not finding.passed and text in finding.observation + finding.advice
