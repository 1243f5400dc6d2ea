// The paper's set-up. Rank 0 holds the model and does not train. The workers send it coded
// gradients; it decodes and averages them, updates the model, and broadcasts that dense.
//
//   mpirun -np 5 parameter_server [METHOD [STEPS]]
#include <atomo/atomo.h>
#include <mpi.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <random>
#include <string>
#include <vector>

namespace {

constexpr int kInputs = 64;
constexpr int kHidden = 128;
constexpr int kClasses = 10;
constexpr int kBatch = 32;
constexpr float kLearningRate = 0.1F;

/// A perceptron with one hidden layer. Its gradients have the same form.
struct Model {
  std::vector<float> hidden = std::vector<float>(kHidden * kInputs);
  std::vector<float> bias = std::vector<float>(kHidden);
  std::vector<float> head = std::vector<float>(kClasses * kHidden);

  std::vector<atomo::Tensor> layers() {
    return {{hidden.data(), atomo::DType::kFloat32, {kHidden, kInputs}},
            {bias.data(), atomo::DType::kFloat32, {kHidden}},
            {head.data(), atomo::DType::kFloat32, {kClasses, kHidden}}};
  }
  std::array<std::vector<float>*, 3> parts() { return {&hidden, &bias, &head}; }
};

/// Noisy points around one centre for each class. All ranks have the same centres.
class Data {
 public:
  explicit Data(int rank) {
    for (float& value : centres_) value = 0.5F * normal_(random_);
    random_.seed(rank + 1);
  }

  int draw(std::array<float, kInputs>& point) {
    const int label = static_cast<int>(random_() % kClasses);
    for (int i = 0; i < kInputs; ++i) point[i] = centres_[label * kInputs + i] + normal_(random_);
    return label;
  }

 private:
  std::mt19937 random_{0};
  std::normal_distribution<float> normal_;
  std::array<float, kClasses* kInputs> centres_ = {};
};

/// Overwrites `gradient` with that of the mean cross-entropy of `count` new points, and returns it.
double backward(const Model& model, Data& data, int count, Model& gradient) {
  for (std::vector<float>* part : gradient.parts()) std::fill(part->begin(), part->end(), 0.0F);
  double loss = 0;
  std::array<float, kInputs> x = {};
  for (int sample = 0; sample < count; ++sample) {
    const int label = data.draw(x);
    std::array<float, kHidden> h = {};
    std::array<float, kClasses> y = {};
    for (int j = 0; j < kHidden; ++j) {
      for (int i = 0; i < kInputs; ++i) h[j] += model.hidden[j * kInputs + i] * x[i];
      h[j] = std::tanh(h[j] + model.bias[j]);
      for (int c = 0; c < kClasses; ++c) y[c] += model.head[c * kHidden + j] * h[j];
    }
    const float largest = *std::max_element(y.begin(), y.end());
    float total = 0;
    for (float& value : y) total += value = std::exp(value - largest);
    loss -= std::log(y[label] / total) / static_cast<float>(count);

    y[label] -= total;
    for (float& value : y) value /= total * static_cast<float>(count);
    for (int j = 0; j < kHidden; ++j) {
      float back = 0;
      for (int c = 0; c < kClasses; ++c) {
        gradient.head[c * kHidden + j] += y[c] * h[j];
        back += y[c] * model.head[c * kHidden + j] * (1 - h[j] * h[j]);
      }
      gradient.bias[j] += back;
      for (int i = 0; i < kInputs; ++i) gradient.hidden[j * kInputs + i] += back * x[i];
    }
  }
  return loss;
}

void print_times(const atomo::Communicator& communicator, int steps) {
  const atomo::Stats stats = communicator.stats();
  const std::array own = {stats.compute_seconds, stats.encode_seconds, stats.exchange_seconds,
                          stats.decode_seconds};
  std::vector<double> all(own.size() * communicator.size());
  MPI_Gather(own.data(), own.size(), MPI_DOUBLE, all.data(), own.size(), MPI_DOUBLE, 0,
             MPI_COMM_WORLD);
  if (communicator.rank() != 0) return;
  std::printf("ms a step      compute       encode  communicate       decode\n");
  for (int rank = 0; rank < communicator.size(); ++rank) {
    std::printf("%s %-2d", rank == 0 ? "server" : "worker", rank);
    for (size_t i = 0; i < own.size(); ++i) {
      std::printf("%13.3f", 1e3 * all[rank * own.size() + i] / steps);
    }
    std::printf("\n");
  }
  std::printf("the server received %.0f bytes a step from each worker, for a gradient of %.0f\n",
              1.0 * stats.wire_bytes / steps / (communicator.size() - 1),
              1.0 * stats.dense_bytes / steps);
}

void train(const atomo::Method& method, int steps) {
  if (steps < 1) throw atomo::InvalidArgument("the number of steps must be 1 or more");
  atomo::Communicator communicator(MPI_COMM_WORLD, method);
  const bool is_server = communicator.rank() == 0;
  Data data(communicator.rank());
  Model model;
  Model gradient;
  const std::vector<atomo::Tensor> parameters = model.layers();
  const std::vector<atomo::Tensor> gradients = gradient.layers();

  if (is_server) {
    std::mt19937 random(0);
    std::normal_distribution<float> normal(0, 0.1F);
    for (std::vector<float>* part : model.parts()) {
      for (float& value : *part) value = normal(random);
    }
    std::printf("%s: loss before %.3f\n", method.str().c_str(),
                backward(model, data, 1000, gradient));
  }
  for (int step = 0; step < steps; ++step) {
    communicator.broadcast_from_server(parameters);
    if (!is_server) backward(model, data, kBatch, gradient);
    communicator.reduce_to_server(gradients);
    for (size_t part = 0; is_server && part < model.parts().size(); ++part) {
      std::vector<float>& values = *model.parts()[part];
      const std::vector<float>& mean = *gradient.parts()[part];
      for (size_t i = 0; i < values.size(); ++i) values[i] -= kLearningRate * mean[i];
    }
  }
  if (is_server) std::printf("loss after %.3f\n", backward(model, data, 1000, gradient));
  print_times(communicator, steps);
}

}  // namespace

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  try {
    train(atomo::Method(argc > 1 ? argv[1] : "spectral:s=3"), argc > 2 ? std::stoi(argv[2]) : 200);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    MPI_Abort(MPI_COMM_WORLD, 1);
  }
  MPI_Finalize();
}
