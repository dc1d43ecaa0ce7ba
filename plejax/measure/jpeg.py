class Quantisation: pass
