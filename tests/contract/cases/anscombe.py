import torchwiener as tw
from tests.contract.case import Case

CASES = [Case("Anscombe", lambda: tw.Anscombe(tw.Lee()), equivariant=False, free_sides=False)]
