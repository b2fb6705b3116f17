"""Living inside torch. Nothing here holds a formula.

- ``setup`` checks the groups and sorts their parameters into blocks, once for many steps.
- ``stepping`` is what each step does. Start reading at its ``step.py``.
- ``results`` turns the state into finished weights and reports.
- ``saving`` writes and reads checkpoints.
- ``distributed`` deals with parameters that are spread over processes.
"""
