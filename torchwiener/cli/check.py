"""The ``check`` command."""

from torchwiener.cli.console import say


def check(*, device: str = "cpu", size: int | None = None) -> int:
    """Show the versions and the backend in use, and compare the backends' results and times.

    On a GPU it also times a training step. Paste all that it prints into a bug report.
    The exit status is 1 if a backend fails, or differs from the portable one.

    Parameters
    ----------
    device
        Where to compute, such as cpu, cuda or cuda:1.
    size
        Side of the grey test image: 512 on a GPU, and 128 on a CPU.
    """
    from torchwiener.cli import backends
    from torchwiener.pipeline.devices import find_device

    if size is not None and not 1 <= size <= 4096:
        raise ValueError(f"--size must be from 1 to 4096, got {size}")
    place = find_device(device)
    for line in backends.versions(place):
        say(line)
    side = size or backends.usual_size(place)
    sound = True
    for training in [False, *[True] * backends.trains(place)]:
        title = "training step" if training else f"{side} x {side}"
        say("")
        say(f"{title:16}{'backend':10}{'seconds':>9}  from portable")
        for row in backends.compare(place, side, training):
            say(str(row))
            sound &= row.is_sound
    say("")
    say(backends.describe_selection(place))
    return 0 if sound else 1
