"""What `torch.cuda` would say of a machine's GPUs, for tests of the code that only asks about them."""

from types import SimpleNamespace

import torch


def pretend_gpus(monkeypatch, *free_bytes, cached_bytes=0):
    """Make torch report a GPU for each number of free bytes, besides those that it holds for reuse."""

    def number(device):
        return device if isinstance(device, int) else torch.device(device).index or 0

    def properties(device):
        return SimpleNamespace(total_memory=free_bytes[number(device)], uuid=number(device))

    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(free_bytes))
    monkeypatch.setattr(torch.cuda, "get_device_properties", properties)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free_bytes[number(device)], 10**12))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 10**9 + cached_bytes)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 10**9)
