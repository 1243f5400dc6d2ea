atomo_layer(reducer
  SOURCES unnamed_tensors.cc choice.cc parameter_table.cc reducer.cc residuals.cc trials.cc tuner.cc worker.cc
  PUBLIC atomo_collective)
