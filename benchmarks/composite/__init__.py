"""Problems whose nonsmooth term acts on a function of the parameters."""
