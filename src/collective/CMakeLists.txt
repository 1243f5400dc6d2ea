atomo_layer(collective
  SOURCES agreement.cc all_gather.cc broadcast.cc link.cc route.cc scatter.cc schedule.cc
  PUBLIC atomo_codec atomo_transport)
