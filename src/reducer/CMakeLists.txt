atomo_layer(reducer
  SOURCES catalogue.cc choice.cc ledger.cc reducer.cc residuals.cc survey.cc tuner.cc worker.cc
  PUBLIC atomo_collective)
