atomo_layer(transport SOURCES local.cc PUBLIC atomo_core)
