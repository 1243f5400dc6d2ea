#pragma once

#include "atomo/codec.h"
#include "atomo/communicator.h"
#include "atomo/error.h"
#include "atomo/method.h"
#include "atomo/probabilities.h"
#include "atomo/stats.h"
#include "atomo/tensor.h"
#include "atomo/version.h"
