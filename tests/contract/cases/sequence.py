import torchwiener as tw
from tests.contract.case import Case


def small(backend):
    stages = [[5, 7, 6, 3, 2], [4, 5, 6, 3, 1]]
    return tw.SequenceCascade(stages, window_size=3, hidden=4, context=3, backend=backend)


CASES = [
    Case("SequenceCascade", lambda: small("auto"), video=True, free_sides=False),
    Case("SequenceCascade-portable", lambda: small("portable"), video=True, free_sides=False),
]
