"""A labscript device for AODs. To use it, add ``aodlab.remote.labscript`` to ``user_devices`` in the labconfig."""
