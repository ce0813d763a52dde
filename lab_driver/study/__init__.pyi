from ._study import Study as Study
from ._study import run_study as run_study
