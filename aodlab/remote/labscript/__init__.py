"""A labscript device. Add `aodlab.remote.labscript` to `user_devices` in the labconfig."""
