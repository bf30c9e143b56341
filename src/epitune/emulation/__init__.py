"""One Gaussian process for noisy outputs, with its designs and diagnostics."""

from epitune.emulation.designs import space_filling, spread_out
from epitune.emulation.outputs import Emulator
from epitune.emulation.process import GaussianProcess
from epitune.emulation.threads import one_thread

__all__ = ["Emulator", "GaussianProcess", "one_thread", "space_filling", "spread_out"]
