from ._analyze import analyze_recording as analyze_recording
from ._compare import drift as drift
from ._learn import chosen_layout as chosen_layout
from ._learn import store_chip as store_chip
from ._listing import leads_outside as leads_outside
from ._listing import newest_files as newest_files
from ._listing import summarize as summarize
