from ._analyze import analyze_recording as analyze_recording
