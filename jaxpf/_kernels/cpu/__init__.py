"""The kernels fitted to XLA's CPU compiler. They give what the plain forms give, and only ``kernels`` imports them."""
