"""The default policy and the baselines. `learning.registry` names them."""
