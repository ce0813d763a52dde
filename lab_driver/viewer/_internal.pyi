from ._beside import beside as beside
