// These kernels draw a payload's atoms from a spectrum, with one block for each piece.
#pragma once

#include "methods/spectral/cuda_kernels/project.h"
#include "methods/spectral/cuda_kernels/row_draw.h"

namespace atomo::cuda {

struct DrawAtoms : KernelBase {
  static constexpr int kLeastBlocks = 1;
  static constexpr int kMostCandidates = kMaxBasis;

  struct Shared {
    double coefficients[kMostCandidates];
    uint32_t tickets[kMostCandidates];
    uint32_t drawn[kMostCandidates];
    SpectralDraw draw;
    Collector<float> floats;
    Collector<double> doubles;
    RowDrawer rows;
  };
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const SpectralJob& job = grid.jobs[own_task(grid).job];
    const Peak peak = Peak::at(job.peak);
    PieceHeader header = peak.header();
    if (!peak.nothing_to_code()) draw(job, shared, header);
    if (thread_index() == 0) store_header(call.at<std::byte>(job.location, 0), header);
  }

  ATOMO_DEVICE void draw(const SpectralJob& job, Shared& shared, PieceHeader& header) const {
    const bool is_short = job.coefficients == nullptr;
    double* coefficients = is_short ? shared.coefficients : job.coefficients;
    uint32_t* tickets = is_short ? shared.tickets : job.tickets;
    uint32_t* drawn = is_short ? shared.drawn : job.drawn;
    const bool solved = find_coefficients(job, shared, coefficients);

    const bool has_rows = job.layout.route == SpectralRoute::kSubspace;
    const double sum_of_norms = has_rows ? shared.rows.totals(job.subspace).norms : 0;
    barrier();
    if (thread_index() == 0) {
      shared.draw = draw_triplets(job.layout, sum_of_norms, call.rng(job.location), coefficients,
                                  tickets, drawn);
    }
    barrier();
    header.atoms = shared.draw.triplets;

    const auto atoms = static_cast<int>(header.atoms);
    const int padded = round_up(atoms, 4);
    const Spectrum spectrum = job.spectrum;
    float* short_factors = job.factors(call) + (job.view.vectors_are_rows ? job.layout.rows : 0);
    for (int item = thread_index(); item < padded * job.side(); item += kThreads) {
      const int atom = item / job.side();
      const int d = item % job.side();
      float value = 0;
      if (atom < atoms) {
        const auto k = static_cast<int>(drawn[atom]);
        value =
            solved ? load(spectrum.vectors + k * spectrum.vector_stride + d * spectrum.entry_stride)
                   : static_cast<float>(k == d);
        // A solver's rounding errors must not reach a line of zeros.
        if (load(job.lines_in_use + d) == 0) value = 0;
        if (!has_rows) store(short_factors + atom * job.layout.triplet_floats() + d, value);
        if (d == 0) store(job.gains + atom, inverse_probability(tickets[k]));
      }
      store(job.chosen + d * job.chosen_stride() + atom, value);
    }
    if (has_rows && RowDrawer::is_tall(job)) {
      if (thread_index() == 0) store(job.subspace.draw, shared.draw);
    } else if (shared.draw.row_budget > 0) {
      header.rows = shared.rows.draw_alone(job, call, shared.draw);
    }
  }

  // Returns true if cuSOLVER claims success, and its vectors' squares add up as unit vectors' do.
  ATOMO_DEVICE static bool library_succeeded(const SpectralJob& job, Shared& shared) {
    double squares = 0;
    for (int i = thread_index(); i < job.side() * job.side(); i += kThreads) {
      const double value = load(job.spectrum.vectors + i);
      squares += value * value;
    }
    squares = shared.doubles.reduce(squares, Add());
    return load(job.spectrum.info) == 0 && fabs(squares - job.side()) < 0.5;
  }

  // Returns false if the solver has failed, which the host cannot learn without waiting. The atoms
  // are then the coordinate axes, with equal chances: more variance, and still no bias.
  ATOMO_DEVICE static bool find_coefficients(const SpectralJob& job, Shared& shared,
                                             double* coefficients) {
    const bool exact = job.layout.route == SpectralRoute::kSvd;
    const bool refined = needs_refining(job, shared.floats);
    const double failure = bit_cast<float>(kInfinityBits);
    double largest = job.spectrum.info == nullptr || library_succeeded(job, shared) ? 0 : failure;
    for (int k = thread_index(); k < job.side(); k += kThreads) {
      double square = 0;
      if (refined) {
        for (int part = 0; part < job.gram_tasks; ++part) {
          square += load(job.gram_parts + part * job.side() + k);
        }
      } else {
        const double value = load(job.spectrum.values + k);
        square = exact ? value * value : value;
      }
      coefficients[k] = square;
      largest = larger(largest, square == square ? square : failure);
    }
    largest = shared.doubles.reduce(largest, Max());
    const bool solved = largest > 0 && largest < failure;
    const double floor = exact || refined ? kRefinedFloor : kCoefficientFloor;
    for (int k = thread_index(); k < job.side(); k += kThreads) {
      coefficients[k] = solved ? sqrt(larger(coefficients[k], largest * floor * floor)) : 1;
    }
    return solved;
  }
};

}  // namespace atomo::cuda
