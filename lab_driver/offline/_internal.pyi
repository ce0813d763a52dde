from ._analyze import analyze_recording as analyze_recording
from ._compare import drift as drift
from ._listing import leads_outside as leads_outside
from ._listing import newest_files as newest_files
from ._listing import summarize as summarize
