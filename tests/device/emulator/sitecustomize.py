"""Python imports this as it starts, so a process with this folder on PYTHONPATH has the device."""

import emulated_backend

emulated_backend.install()
