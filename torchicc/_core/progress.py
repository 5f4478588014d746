"""The progress bar: a widget in a notebook that has ipywidgets, and text elsewhere."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # the text bar serves as well
    from tqdm.auto import tqdm as tqdm
