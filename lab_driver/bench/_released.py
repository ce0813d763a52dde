"""Names that were released here, and now live in `lab_driver.offline`."""

from lab_driver.offline import Outcome, analyze, compare_three_photons, count_files, export

__all__ = ["Outcome", "analyze", "compare_three_photons", "count_files", "export"]
