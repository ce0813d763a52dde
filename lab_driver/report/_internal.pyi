from ._progress import draw_progress as draw_progress
