"""The native real-time loop and kernels. Private to aodlab."""
