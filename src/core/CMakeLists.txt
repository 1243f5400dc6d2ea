atomo_layer(core
  SOURCES arena.cc hash.cc method.cc option_reader.cc piece.cc probabilities.cc team.cc tensor.cc
          text.cc
  PUBLIC Threads::Threads
  PRIVATE atomo_xxhash)
