atomo_layer(reducer
  SOURCES carry.cc choice.cc declaration.cc named_tensors.cc parameter_table.cc reducer.cc
          residuals.cc trials.cc tuner.cc turns.cc unnamed_tensors.cc variance_guard.cc
  PUBLIC atomo_collective)
