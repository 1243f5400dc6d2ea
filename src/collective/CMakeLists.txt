atomo_layer(collective
  SOURCES agreement.cc all_gather.cc broadcast.cc host_sum.cc hosts.cc link.cc route.cc
          scatter.cc schedule.cc two_level.cc
  PUBLIC atomo_codec atomo_transport)
