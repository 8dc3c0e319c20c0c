"""The simulation studies of Kaptein and Iannuzzi."""
