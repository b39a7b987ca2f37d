"""The trigger's threshold, the integration steps and the quantiser's grid."""
