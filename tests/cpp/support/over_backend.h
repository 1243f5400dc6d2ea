#pragma once

#include "atomo/communicator.h"
#include "communicator/backend.h"

// The constructor for an MPI_Comm is a template, so this may be one more kind of them.
template <>
inline atomo::Communicator::Communicator(detail::Backend* comm, Method method,
                                         const CommunicatorOptions& options)
    : Communicator(std::move(*comm), std::move(method), options) {}
