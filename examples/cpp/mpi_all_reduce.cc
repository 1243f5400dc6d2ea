// Averages a gradient over MPI ranks: mpirun -np 4 mpi_all_reduce [METHOD]
#include <atomo/atomo.h>
#include <mpi.h>

#include <cmath>
#include <cstdio>
#include <vector>

namespace {

void average(const atomo::Method& method) {
  atomo::Communicator communicator(MPI_COMM_WORLD, method);

  const atomo::Shape shape = {1024, 1024};
  std::vector<float> gradient(atomo::count_entries(shape));
  for (size_t i = 0; i < gradient.size(); ++i) {
    gradient[i] = std::sin(static_cast<float>(i)) * static_cast<float>(communicator.rank() + 1);
  }
  const atomo::Tensor tensor = {gradient.data(), atomo::DType::kFloat32, shape};
  communicator.all_reduce(tensor, tensor, atomo::Op::kMean);

  double error = 0;
  double norm = 0;
  for (size_t i = 0; i < gradient.size(); ++i) {
    const double mean = std::sin(static_cast<float>(i)) * (communicator.size() + 1) / 2.0;
    error += std::pow(gradient[i] - mean, 2);
    norm += mean * mean;
  }
  const atomo::Stats stats = communicator.stats();
  if (communicator.rank() == 0) {
    std::printf("%s on %d ranks: ratio %.1f, relative error %.3f\n", method.str().c_str(),
                communicator.size(), 1.0 * stats.dense_bytes / stats.payload_bytes,
                std::sqrt(error / norm));
  }
}

}  // namespace

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  try {
    average(argc > 1 ? atomo::Method(argv[1]) : atomo::Method());
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    MPI_Abort(MPI_COMM_WORLD, 1);
  }
  MPI_Finalize();
}
