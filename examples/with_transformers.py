"""Train a small GPT-2 on the bytes of Python's language reference, under the Transformers Trainer.

torchrun --standalone --nproc-per-node 2 examples/with_transformers.py
"""

import tempfile
from pydoc_data.topics import topics

import torch
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

import atomo.transformers

LENGTH = 64


def main(steps: int = 200) -> atomo.Stats:
    text = torch.frombuffer(bytearray("".join(topics.values()).encode()), dtype=torch.uint8)
    data = [{"input_ids": row, "labels": row} for row in text.long().unfold(0, LENGTH, LENGTH)]
    shape = {"n_positions": LENGTH, "n_embd": 128, "n_layer": 2, "n_head": 4}
    model = GPT2LMHeadModel(GPT2Config(vocab_size=256, bos_token_id=0, eos_token_id=0, **shape))

    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            use_cpu=True,
            max_steps=steps,
            learning_rate=2e-3,
            logging_steps=50,
            save_strategy="no",
            report_to="none",
            ddp_find_unused_parameters=False,
        )
        trainer = Trainer(model, arguments, train_dataset=data)
        compression = atomo.transformers.register(trainer, "qsgd:bits=4")  # Atomo's one line.
        trainer.train()
    trainer.accelerator.print(compression)
    trainer.accelerator.end_training()
    return compression.stats()


if __name__ == "__main__":
    main()
