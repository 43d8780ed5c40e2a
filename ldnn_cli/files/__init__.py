"""Reading and writing files: errors, limits, decoding, YAML, CSV, workbooks and atomic writes."""
