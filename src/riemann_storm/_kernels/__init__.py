"""The entrywise passes of a step, as functions of tensors and numbers alone."""
