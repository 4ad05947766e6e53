"""The paper's simulation, case 3: eight levels of five rows, varying like the errors.

The equations and the hand-written PyMC model are in `one_way_1_5x3`.
"""

from functools import partial

import mmanova_ppl as mm
from models import Entry
from models.one_way_1_5x3 import reference

MODEL = Entry("y1 + y2 + y3 ~ alpha", partial(mm.simulate_one_way, 3, 8, 5), reference=reference)
