// Launches the CUDA kernels through the driver API: one upload, one launch and one wait for each batch.
#pragma once

#include <algorithm>
#include <cstring>
#include <functional>

#include "launch.hpp"
#include "library.hpp"
#include "synthesiser.hpp"

namespace aod {

class CudaSynthesiser final : public Synthesiser {
public:
    // The kernels belong to the context that is current on this thread. With `direct`, blocks are GPU memory.
    CudaSynthesiser(uintptr_t synthesise, uintptr_t attenuate, int block_samples, bool direct)
        : synthesise_(synthesise), attenuate_(attenuate), block_samples_(block_samples), direct_(direct) {
        get_context_(&context_);
        if (!context_) throw std::runtime_error("no CUDA context is current");
        create_stream_(&stream_, 1u);  // does not wait for other work on the GPU
        held_.undo.push_back([this] { destroy_stream_.function(stream_); });
        staging_ = static_cast<char*>(host_memory(upload_bytes));
        levels_ = static_cast<TileLevels*>(
            host_memory(sizeof(TileLevels) * (block_samples / gpu_tile + Batch::max_pieces + 1)));
        map_(&device_levels_, levels_, 0u);
        upload_ = device_memory(upload_bytes);
        cells_ = device_memory(2 * sizeof(Cell) * max_cells);
        if (!direct) block_ = device_memory(2 * sizeof(int16_t) * block_samples);
    }

    ~CudaSynthesiser() override { set_context_.function(context_); }

    // Pins the card's ring, so that the GPU copies into it without a detour.
    void pin(uintptr_t ring, size_t bytes) {
        register_(reinterpret_cast<void*>(ring), bytes, 0u);
        held_.undo.push_back([this, ring] { unregister_.function(reinterpret_cast<void*>(ring)); });
    }

    void attach() override { set_context_(context_); }

    Levels render(const Batch& batch, int16_t* block) override {
        const Piece& last = batch.pieces[batch.count - 1];
        const int begin = batch.pieces[0].first, end = last.first + last.count;
        if (end > block_samples_) throw std::runtime_error("a block is longer than the GPU's buffer");
        if (batch.model && batch.model->id != model_id_) upload_model(*batch.model);
        const size_t table_bytes = sizeof(double) * batch.used;
        std::memcpy(staging_, batch.arena, table_bytes);
        auto* pieces = reinterpret_cast<GpuPiece*>(staging_ + table_bytes);
        int tiles = 0;
        for (int p = 0; p < batch.count; p++) {
            pieces[p] = {batch.pieces[p], tiles};
            tiles += (batch.pieces[p].count + gpu_tile - 1) / gpu_tile;
        }
        to_device_(upload_, staging_, table_bytes + sizeof(GpuPiece) * batch.count, stream_);

        const Address out = direct_ ? reinterpret_cast<Address>(block) : block_;
        const auto* cells = reinterpret_cast<const Cell*>(cells_);
        Launch launch{reinterpret_cast<const GpuPiece*>(upload_ + table_bytes),
                      reinterpret_cast<const double*>(upload_),
                      {cells, cells + max_cells},
                      reinterpret_cast<short*>(out),
                      reinterpret_cast<TileLevels*>(device_levels_),
                      batch.model ? batch.model->constants : ModelConstants{},
                      batch.count,
                      batch.axes};
        void* arguments[] = {&launch};
        run(synthesise_, tiles, arguments);
        const size_t sample_bytes = sizeof(int16_t) * batch.axes;
        if (!direct_)
            to_host_(block + begin * batch.axes, out + begin * sample_bytes, (end - begin) * sample_bytes, stream_);
        wait_(stream_);
        Levels levels;
        for (int t = 0; t < tiles; t++)
            levels += {{levels_[t].value[0], levels_[t].value[1]}, int64_t(levels_[t].value[2])};
        return levels;
    }

    void attenuate(int16_t* block, int samples, int axes, const float (&gain)[2]) override {
        if (!direct_) return Synthesiser::attenuate(block, samples, axes, gain);
        int values = samples * axes;
        float even = gain[0], odd = gain[axes - 1];
        void* arguments[] = {&block, &values, &even, &odd};
        run(attenuate_, (values + gpu_tile - 1) / gpu_tile, arguments);
        wait_(stream_);
    }

    void fetch(const int16_t* from, int values, int16_t* host) override {
        if (!direct_) return Synthesiser::fetch(from, values, host);
        to_host_(host, reinterpret_cast<Address>(from), sizeof(int16_t) * values, stream_);
        wait_(stream_);
    }

private:
    using Address = uintptr_t;
    static constexpr size_t upload_bytes = sizeof(double) * Batch::arena_size + sizeof(GpuPiece) * Batch::max_pieces;

    // A driver function that throws when it fails.
    template <class... Arguments>
    struct Call {
        const Library& driver;
        const char* name;
        int (*function)(Arguments...) = driver.find<int(Arguments...)>(name);

        void operator()(Arguments... arguments) const {
            const int status = function(arguments...);
            if (!status) return;
            const char* text = nullptr;
            driver.find<int(int, const char**)>("cuGetErrorString")(status, &text);
            throw std::runtime_error(std::string("the GPU failed in ") + name + ": " + (text ? text : "unknown error"));
        }
    };

    const Library driver_{"libcuda.so.1"};
    const Call<void**> get_context_{driver_, "cuCtxGetCurrent"};
    const Call<void*> set_context_{driver_, "cuCtxSetCurrent"}, wait_{driver_, "cuStreamSynchronize"},
        destroy_stream_{driver_, "cuStreamDestroy_v2"}, free_host_{driver_, "cuMemFreeHost"},
        unregister_{driver_, "cuMemHostUnregister"};
    const Call<void**, unsigned> create_stream_{driver_, "cuStreamCreate"};
    const Call<Address*, size_t> allocate_{driver_, "cuMemAlloc_v2"};
    const Call<Address> free_{driver_, "cuMemFree_v2"};
    const Call<void**, size_t, unsigned> allocate_host_{driver_, "cuMemHostAlloc"};
    const Call<Address*, void*, unsigned> map_{driver_, "cuMemHostGetDevicePointer_v2"};
    const Call<void*, size_t, unsigned> register_{driver_, "cuMemHostRegister_v2"};
    const Call<Address, const void*, size_t, void*> to_device_{driver_, "cuMemcpyHtoDAsync_v2"};
    const Call<void*, Address, size_t, void*> to_host_{driver_, "cuMemcpyDtoHAsync_v2"};
    const Call<uintptr_t, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*, void**, void**>
        launch_{driver_, "cuLaunchKernel"};

    const uintptr_t synthesise_, attenuate_;
    const int block_samples_;
    const bool direct_;
    void *context_ = nullptr, *stream_ = nullptr;
    char* staging_ = nullptr;
    TileLevels* levels_ = nullptr;
    Address upload_ = 0, cells_ = 0, block_ = 0, device_levels_ = 0;
    uint64_t model_id_ = 0;

    // Gives back what was taken, even when the constructor fails half way.
    struct Held {
        std::vector<std::function<void()>> undo;
        ~Held() {
            std::for_each(undo.rbegin(), undo.rend(), [](auto& step) { step(); });
        }
    } held_;

    void* host_memory(size_t bytes) {
        void* memory = nullptr;
        allocate_host_(&memory, bytes, 2u);  // mapped into the GPU's address space
        held_.undo.push_back([this, memory] { free_host_.function(memory); });
        return memory;
    }

    Address device_memory(size_t bytes) {
        Address memory = 0;
        allocate_(&memory, bytes);
        held_.undo.push_back([this, memory] { free_.function(memory); });
        return memory;
    }

    void upload_model(const Model& model) {
        for (int a = 0; a < model.constants.axes; a++)
            to_device_(cells_ + a * sizeof(Cell) * max_cells, model.cells[a].data(),
                       sizeof(Cell) * model.cells[a].size(), stream_);
        model_id_ = model.id;
    }

    void run(uintptr_t kernel, int tiles, void** arguments) {
        launch_(kernel, tiles, 1, 1, gpu_tile, 1, 1, 0, stream_, arguments, nullptr);
    }
};

}  // namespace aod
