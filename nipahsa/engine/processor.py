"""The processor that code is made for, and how many runs it takes side by side."""

import llvmlite.binding as llvm


def host() -> tuple[str, str]:
    """Its name and features, as LLVM spells them."""
    try:
        return llvm.get_host_cpu_name(), str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def lanes_for(states: int) -> int:
    """A small model waits on each result, so a second register of runs is free. A large one runs out of registers."""
    width = 8 if "+avx512f" in host()[1] else 4
    return 2 * width if states <= 6 else width
